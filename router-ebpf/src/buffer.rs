//! The kernel's calls on a packet, as XDP and as a traffic-control program have them.

use aya_ebpf::helpers::{
    bpf_l4_csum_replace, bpf_skb_change_tail, bpf_skb_load_bytes, bpf_skb_store_bytes,
    bpf_xdp_adjust_head, bpf_xdp_adjust_tail, bpf_xdp_get_buff_len, bpf_xdp_load_bytes,
    bpf_xdp_store_bytes,
};
use aya_ebpf::programs::{TcContext, XdpContext};
use router_common::reason::Reason;

use crate::frame::{Frame, opaque};

/// A packet that can be resized and copied to and from. A copy of no bytes fails.
pub trait Buffer {
    fn frame(&self) -> Frame;
    fn resize(&self, len: usize) -> Option<()>;
    fn load<const N: usize>(&self, at: usize, to: &mut [u8; N], len: usize) -> Option<()>;
    fn store<const N: usize>(&self, at: usize, from: &[u8; N], len: usize) -> Option<()>;

    /// Whether the stack is yet to finish the checksum field at `at`, which this may spoil.
    fn will_finish_checksum(&self, at: usize) -> bool;
}

/// `len`, if it is from 1 to `most`, in a way that the verifier sees.
#[inline(always)]
fn bounded(len: usize, most: usize) -> Option<u32> {
    let less_one = opaque!(len, -= const 1);
    (less_one < most).then(|| opaque!(less_one, += const 1) as u32)
}

#[inline(always)]
fn succeeded(status: i64) -> Option<()> {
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

impl Buffer for XdpContext {
    #[inline(always)]
    fn frame(&self) -> Frame {
        frame_of!(self.ctx)
    }

    #[inline(always)]
    fn resize(&self, len: usize) -> Option<()> {
        // SAFETY: the context is valid.
        succeeded(unsafe {
            bpf_xdp_adjust_tail(self.ctx, len as i32 - bpf_xdp_get_buff_len(self.ctx) as i32)
        })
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
}

impl Buffer for TcContext {
    #[inline(always)]
    fn frame(&self) -> Frame {
        frame_of!(self.skb.skb)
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
        let field = || self.frame().at::<[u8; 2]>(at).map(|field| *field);
        let before = field();
        // SAFETY: the context is valid, and the kernel checks the offset.
        unsafe { bpf_l4_csum_replace(self.skb.skb, at as u32, 0, 0x0101, 2) };
        field() == before
    }
}

/// Makes the packet start `by` bytes later, or earlier if that is negative.
#[inline(always)]
pub fn move_start(context: &XdpContext, by: isize) -> Result<Frame, Reason> {
    // SAFETY: the context is valid.
    if unsafe { bpf_xdp_adjust_head(context.ctx, by as i32) } != 0 {
        report_no_headroom(context);
        return Err(Reason::NoRoom);
    }
    Ok(context.frame())
}

#[cold]
#[inline(never)]
fn report_no_headroom(context: &XdpContext) {
    aya_log_ebpf::warn!(
        context,
        "the driver leaves no room before the packet, so requests take the slow path"
    );
}
