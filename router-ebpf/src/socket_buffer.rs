//! The kernel's calls on a packet, as a traffic-control program makes them.

use core::ffi::c_void;

use aya_ebpf::bindings::bpf_adj_room_mode::BPF_ADJ_ROOM_MAC;
use aya_ebpf::bindings::{
    BPF_F_ADJ_ROOM_ENCAP_L3_IPV4, BPF_F_ADJ_ROOM_ENCAP_L3_IPV6, BPF_F_ADJ_ROOM_ENCAP_L4_UDP,
    BPF_F_ADJ_ROOM_FIXED_GSO,
};
use aya_ebpf::helpers::{
    bpf_l4_csum_replace, bpf_redirect_neigh, bpf_skb_adjust_room, bpf_skb_change_tail,
    bpf_skb_load_bytes, bpf_skb_store_bytes, bpf_skb_vlan_pop, bpf_skb_vlan_push,
};
use aya_ebpf::programs::TcContext;
use router_common::ethernet::{ETHERNET_BYTES, VLAN, VLAN_ID};
use router_common::header::HEADER_BYTES;
use router_common::ip::Udp;
use router_common::ip::ip_bytes;
use router_common::maps::LOOPBACK;
use router_common::reason::Reason;
use router_common::{Span, ndn_ethernet, tunnel};

use crate::buffer::{Buffer, bounded, frame_of, succeeded};
use crate::frame::{Frame, opaque};
use crate::maps::setting;

/// Makes the whole packet readable if it may be for the router, and else gives `None`.
#[inline(always)]
pub fn pull_if_ours(context: &TcContext) -> Option<()> {
    let udp_at = ETHERNET_BYTES + ip_bytes(setting!(ipv6) != 0);
    let port: u16 = (context.load(udp_at + core::mem::offset_of!(Udp, destination))).ok()?;
    let has_inner_tag = context.skb.protocol() == u32::from(VLAN);
    let is_ours = port == setting!(port) || (port != 0 && port == setting!(member_port));
    (is_ours || has_inner_tag).then(|| context.pull_data(context.len()).ok())?
}

/// The same for NDN on plain Ethernet.
#[inline(always)]
pub fn pull_if_ndn(context: &TcContext) -> Option<()> {
    let is_ndn = context.skb.protocol() == u32::from(ndn_ethernet::ETHER_TYPE);
    is_ndn.then(|| context.pull_data(context.len()).ok())?
}

/// Makes the headers of a TCP segment readable, and those that a "too big" quotes.
#[inline(always)]
pub fn pull_headers(context: &TcContext) -> Option<()> {
    const MOST_BYTES: u32 = 192;
    context.pull_data(context.len().min(MOST_BYTES)).ok()
}

/// Delivers it to this machine. Routed, since the stack refuses an unrouted packet from an address
/// of its own.
#[inline(always)]
pub fn to_loopback() -> i32 {
    // SAFETY: the helper is given no next hop to read.
    unsafe { bpf_redirect_neigh(LOOPBACK, core::ptr::null_mut(), 0, 0) as i32 }
}

/// Drops `len` bytes after the link header.
#[inline(always)]
pub fn shrink(context: &TcContext, len: usize) -> Option<()> {
    adjust_room(context, -(len as i32), 0)
}

#[inline(always)]
fn adjust_room(context: &TcContext, by: i32, flags: u32) -> Option<()> {
    let flags = (flags | BPF_F_ADJ_ROOM_FIXED_GSO).into();
    // SAFETY: the context is valid.
    succeeded(unsafe { bpf_skb_adjust_room(context.skb.skb, by, BPF_ADJ_ROOM_MAC, flags) })
}

impl Buffer for TcContext {
    const IS_TC: bool = true;

    #[inline(always)]
    fn frame(&self) -> Frame {
        frame_of!(self.skb.skb)
    }

    #[inline(always)]
    fn len(&self) -> usize {
        self.skb.len() as usize
    }

    #[inline(always)]
    fn ingress(&self) -> u32 {
        // SAFETY: the context is valid.
        unsafe { (*self.skb.skb).ifindex }
    }

    #[inline(always)]
    fn queue(&self) -> u32 {
        0
    }

    #[inline(always)]
    fn hidden_vlan(&self) -> u16 {
        // SAFETY: the context is valid.
        let (is_present, tag) = unsafe { ((*self.skb.skb).vlan_present, (*self.skb.skb).vlan_tci) };
        if is_present == 0 {
            0
        } else {
            (tag as u16).to_be() & VLAN_ID
        }
    }

    #[inline(always)]
    fn context(&self) -> *mut c_void {
        self.skb.skb.cast()
    }

    #[inline(always)]
    fn segment_bytes(&self) -> usize {
        // SAFETY: the context is valid.
        unsafe { (*self.skb.skb).gso_size as usize }
    }

    #[inline(always)]
    fn resize(&self, len: usize) -> Option<()> {
        // SAFETY: the context is valid.
        succeeded(unsafe { bpf_skb_change_tail(self.skb.skb, len as u32, 0) })
    }

    #[inline(always)]
    fn load<const N: usize>(&self, at: usize, to: &mut [u8; N], len: usize) -> Option<()> {
        let (to, len) = (to.as_mut_ptr().cast(), bounded(len, N)?);
        // SAFETY: `to` has room for `len` bytes.
        succeeded(unsafe { bpf_skb_load_bytes(self.skb.skb.cast(), at as u32, to, len) })
    }

    #[inline(always)]
    fn store<const N: usize>(&self, at: usize, from: &[u8; N], len: usize) -> Option<()> {
        let (from, len) = (from.as_ptr().cast(), bounded(len, N)?);
        // SAFETY: `from` has `len` bytes.
        succeeded(unsafe { bpf_skb_store_bytes(self.skb.skb, at as u32, from, len, 0) })
    }

    /// The kernel leaves such a field alone when it is told that the payload changed.
    #[inline(always)]
    fn will_finish_checksum(&self, at: usize) -> bool {
        // A number, since LLVM would compare a `None` by whatever a register holds, even a pointer.
        let field = || {
            let field = self
                .frame()
                .at(at)
                .map_or(0, |field| u16::from_ne_bytes(*field));
            opaque!(field.into(), |= const 0)
        };
        let before = field();
        // SAFETY: the context is valid, and the kernel checks the offset.
        unsafe { bpf_l4_csum_replace(self.skb.skb, at as u32, 0, 0x0101, 2) };
        field() == before
    }

    #[inline(always)]
    fn make_room(&self, payload: Span, overhead: usize, vlan: u16) -> Result<u16, Reason> {
        if payload.start != ETHERNET_BYTES + overhead {
            return Err(Reason::NoRoom);
        }
        self.move_payload(payload)?;
        retag(self, vlan)
    }

    /// The stack is told of the tunnel, so that it can still split the segments and finish them.
    #[inline(always)]
    fn wrap(&self, ip_at: usize, v6: bool, vlan: u16) -> Result<u16, Reason> {
        if ip_at != ETHERNET_BYTES {
            return Err(Reason::NoRoom);
        }
        let ip = if v6 {
            BPF_F_ADJ_ROOM_ENCAP_L3_IPV6
        } else {
            BPF_F_ADJ_ROOM_ENCAP_L3_IPV4
        };
        adjust_room(
            self,
            tunnel::overhead(v6) as i32,
            ip | BPF_F_ADJ_ROOM_ENCAP_L4_UDP,
        )
        .ok_or(Reason::NoRoom)?;
        retag(self, vlan)
    }

    /// The offset of the outer header's unfinished checksum goes with that header.
    #[inline(always)]
    fn unwrap(&self, inner_at: usize, overhead: usize, vlan: u16) -> Result<u16, Reason> {
        let outer = overhead + HEADER_BYTES;
        if inner_at != ETHERNET_BYTES + outer {
            return Err(Reason::NoRoom);
        }
        shrink(self, outer).ok_or(Reason::NoRoom)?;
        retag(self, vlan)
    }
}

/// The tag travels beside the frame, so none is left to write in it.
#[inline(always)]
fn retag(context: &TcContext, vlan: u16) -> Result<u16, Reason> {
    let skb = context.skb.skb;
    // SAFETY: the context is valid.
    let has_failed = unsafe {
        bpf_skb_vlan_pop(skb) != 0
            || (vlan != 0 && bpf_skb_vlan_push(skb, VLAN, u16::from_be(vlan)) != 0)
    };
    if has_failed {
        Err(Reason::SendFailed)
    } else {
        Ok(0)
    }
}
