//! The kernel's calls on a packet, and how XDP makes them.

use core::ffi::c_void;

use aya_ebpf::helpers::{
    bpf_xdp_adjust_head, bpf_xdp_adjust_tail, bpf_xdp_get_buff_len, bpf_xdp_load_bytes,
    bpf_xdp_store_bytes,
};
use aya_ebpf::programs::XdpContext;
use router_common::Span;
use router_common::ethernet;
use router_common::header::HEADER_BYTES;
use router_common::ip::datagram_overhead;
use router_common::reason::Reason;

use crate::frame::{Frame, opaque};
use crate::maps::{NO_HEADROOM, SCRATCH};

/// A rewritten packet: why, and the interface that it leaves by.
#[derive(Clone, Copy)]
pub struct Sent(pub Reason, pub u32);

/// A packet that can be resized and copied to and from. A copy of no bytes fails. A VLAN is given as
/// it is sent, and is 0 for none.
pub trait Buffer {
    /// Whether this is traffic control, after XDP.
    const IS_TC: bool;

    /// The bytes of the first buffer.
    fn frame(&self) -> Frame;
    /// The bytes in all buffers.
    fn len(&self) -> usize;
    fn ingress(&self) -> u32;
    fn queue(&self) -> u32;
    /// The VLAN whose tag has been taken out of the frame.
    fn hidden_vlan(&self) -> u16;
    /// What helpers know it by.
    fn context(&self) -> *mut c_void;
    /// The payload of each segment, if it is many that the stack has yet to split, and else 0.
    fn segment_bytes(&self) -> usize;
    fn resize(&self, len: usize) -> Option<()>;
    fn load<const N: usize>(&self, at: usize, to: &mut [u8; N], len: usize) -> Option<()>;
    fn store<const N: usize>(&self, at: usize, from: &[u8; N], len: usize) -> Option<()>;

    /// Whether the stack is yet to finish the checksum field at `at`, which this may spoil.
    fn will_finish_checksum(&self, at: usize) -> bool;

    /// Makes room before `payload` for a link header for `vlan`, `overhead` bytes of IP and UDP, and
    /// the steering header. Gives the VLAN that is still to be written in the link header.
    fn make_room(&self, payload: Span, overhead: usize, vlan: u16) -> Result<u16, Reason>;

    /// The same before the whole IP packet at `ip_at`. After `NoRoom` the packet is as it was.
    fn wrap(&self, ip_at: usize, v6: bool, vlan: u16) -> Result<u16, Reason>;

    /// Drops all before the IP packet at `inner_at` but room for a link header. Gives the same.
    fn unwrap(&self, inner_at: usize, overhead: usize, vlan: u16) -> Result<u16, Reason>;

    /// Moves `payload` back by the steering header's length, and gives its new place. The headers
    /// stay, as they must if a checksum is unfinished.
    #[inline(always)]
    fn move_payload(&self, payload: Span) -> Result<Span, Reason> {
        // SAFETY: the value is this CPU's own, and a run is not preempted.
        let scratch = unsafe { &mut *SCRATCH.get_ptr_mut(0).ok_or(Reason::NoRoom)? };
        let (start, end) = (payload.start + HEADER_BYTES, payload.end + HEADER_BYTES);
        (self.load(payload.start, scratch, payload.len()))
            .and_then(|()| self.resize(end))
            .ok_or(Reason::NoTailroom)?;
        (self.store(start, scratch, payload.len())).ok_or(Reason::SendFailed)?;
        Ok(Span { start, end })
    }
}

/// `len`, if it is from 1 to `most`, in a way that the verifier sees.
#[inline(always)]
pub fn bounded(len: usize, most: usize) -> Option<u32> {
    let less_one = opaque!(len, -= const 1);
    (less_one < most).then(|| opaque!(less_one, += const 1) as u32)
}

#[inline(always)]
pub fn succeeded(status: i64) -> Option<()> {
    (status == 0).then_some(())
}

/// Volatile, so that pointers from before a resize are never reused.
macro_rules! frame_of {
    ($context:expr) => {
        // SAFETY: the kernel gives a valid context.
        unsafe {
            Frame {
                start: (&raw const (*$context).data).read_volatile() as usize,
                end: (&raw const (*$context).data_end).read_volatile() as usize,
            }
        }
    };
}
pub(crate) use frame_of;

impl Buffer for XdpContext {
    const IS_TC: bool = false;

    #[inline(always)]
    fn frame(&self) -> Frame {
        frame_of!(self.ctx)
    }

    #[inline(always)]
    fn len(&self) -> usize {
        // SAFETY: the context is valid.
        unsafe { bpf_xdp_get_buff_len(self.ctx) as usize }
    }

    #[inline(always)]
    fn ingress(&self) -> u32 {
        self.ingress_ifindex() as u32
    }

    #[inline(always)]
    fn queue(&self) -> u32 {
        self.rx_queue_index()
    }

    #[inline(always)]
    fn hidden_vlan(&self) -> u16 {
        0
    }

    #[inline(always)]
    fn context(&self) -> *mut c_void {
        self.ctx.cast()
    }

    #[inline(always)]
    fn segment_bytes(&self) -> usize {
        0
    }

    #[inline(always)]
    fn resize(&self, len: usize) -> Option<()> {
        // SAFETY: the context is valid.
        succeeded(unsafe { bpf_xdp_adjust_tail(self.ctx, len as i32 - self.len() as i32) })
    }

    #[inline(always)]
    fn load<const N: usize>(&self, at: usize, to: &mut [u8; N], len: usize) -> Option<()> {
        let (to, len) = (to.as_mut_ptr().cast(), bounded(len, N)?);
        // SAFETY: `to` has room for `len` bytes.
        succeeded(unsafe { bpf_xdp_load_bytes(self.ctx, at as u32, to, len) })
    }

    #[inline(always)]
    fn store<const N: usize>(&self, at: usize, from: &[u8; N], len: usize) -> Option<()> {
        let (from, len) = (from.as_ptr().cast_mut().cast(), bounded(len, N)?);
        // SAFETY: `from` has `len` bytes, which are only read.
        succeeded(unsafe { bpf_xdp_store_bytes(self.ctx, at as u32, from, len) })
    }

    #[inline(always)]
    fn will_finish_checksum(&self, _: usize) -> bool {
        false
    }

    #[inline(always)]
    fn make_room(&self, payload: Span, overhead: usize, vlan: u16) -> Result<u16, Reason> {
        let wanted = ethernet::header_bytes(vlan) + overhead + HEADER_BYTES;
        move_start(self, payload.start as isize - wanted as isize).map(|()| vlan)
    }

    #[inline(always)]
    fn wrap(&self, ip_at: usize, v6: bool, vlan: u16) -> Result<u16, Reason> {
        let packet = Span {
            start: ip_at,
            end: ip_at,
        };
        self.make_room(packet, datagram_overhead(v6), vlan)
    }

    #[inline(always)]
    fn unwrap(&self, inner_at: usize, _: usize, vlan: u16) -> Result<u16, Reason> {
        move_start(self, (inner_at - ethernet::header_bytes(vlan)) as isize).map(|()| vlan)
    }
}

/// Makes the packet start `by` bytes later, or earlier if that is negative.
#[inline(always)]
fn move_start(context: &XdpContext, by: isize) -> Result<(), Reason> {
    // SAFETY: the context is valid.
    if unsafe { bpf_xdp_adjust_head(context.ctx, by as i32) } != 0 {
        count_no_headroom();
        return Err(Reason::NoRoom);
    }
    Ok(())
}

#[cold]
#[inline(never)]
fn count_no_headroom() {
    if let Some(count) = NO_HEADROOM.get_ptr_mut(0) {
        // SAFETY: the value is this CPU's own, and a run is not preempted.
        unsafe { *count += 1 };
    }
}
