//! Redirects a node's datagrams to its `AF_XDP` sockets, which the kernel calls XSKs.

use aya_ebpf::bindings::xdp_action::XDP_PASS;
use aya_ebpf::programs::XdpContext;
use router_common::ethernet::ETHERNET_BYTES;
use router_common::header::{Header, MAGIC, kind};
use router_common::maps::MAX_XSK_FRAME_BYTES;

use crate::buffer::Buffer;
use crate::maps::{REDIRECTED, XSKS, setting};
use crate::parse::{self, Destination};

/// Stands for the socket among the interfaces that a packet can leave by.
pub const EXIT: u32 = u32::MAX;

/// Whether a socket would take this packet, were it `extra` bytes longer.
#[inline(always)]
pub fn has_room(buffer: &impl Buffer, extra: usize) -> bool {
    let frame = buffer.frame();
    setting!(xsk_port) != 0
        && buffer.ingress() == setting!(xsk_ifindex)
        && frame.end - frame.start + extra <= MAX_XSK_FRAME_BYTES
        && XSKS.get(buffer.queue()).is_some()
}

/// Whether a socket is to have it, and then whether it is a probe. Any shard can take a request, and
/// probes go the way of requests. Other nodes' answers are each for one shard, whose ordinary socket
/// they reach directly.
#[inline(always)]
pub fn sort(context: &XdpContext) -> Option<bool> {
    let datagram = if setting!(ipv6) == 0 {
        parse::datagram::<false>(context, Destination::Xsk, 0)
    } else {
        parse::datagram::<true>(context, Destination::Xsk, 0)
    };
    let datagram = datagram.ok()?;
    if datagram.ip_at != ETHERNET_BYTES || !has_room(context, 0) {
        return None;
    }
    if datagram.first_byte != MAGIC {
        return Some(false);
    }
    match context.frame().at::<Header>(datagram.payload.start)?.kind {
        kind::REQUEST | kind::SPREAD => Some(false),
        kind::PROBE => Some(true),
        _ => None,
    }
}

/// Counts it too, so that the node can tell whether it gets what is redirected.
#[inline(always)]
pub fn redirect(context: &XdpContext, is_probe: bool) -> u32 {
    if let Some(redirected) = REDIRECTED.get_ptr_mut(is_probe.into()) {
        // SAFETY: the value is this CPU's own, and a run is not preempted.
        unsafe { *redirected += 1 };
    }
    let action = XSKS.redirect(context.queue(), XDP_PASS.into());
    action.unwrap_or(XDP_PASS)
}
