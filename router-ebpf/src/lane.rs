//! Hands a node's datagrams to its `AF_XDP` sockets.

use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_PASS};
use aya_ebpf::programs::XdpContext;
use router_common::header::{MAGIC, kind};

use crate::buffer::Buffer;
use crate::headers::{ETHERNET_BYTES, Header};
use crate::maps::{HANDED, LANES, setting};
use crate::parse::{self, Destination};

/// Stands for the socket among the interfaces that a packet can leave by.
pub const EXIT: u32 = u32::MAX;
/// What a socket's frame holds.
const MAX_FRAME_BYTES: usize = 1792;

/// Whether a socket would take this packet, were it `extra` bytes longer.
#[inline(always)]
pub fn has_room(buffer: &impl Buffer, extra: usize) -> bool {
    let frame = buffer.frame();
    setting!(lane_port) != 0
        && buffer.ingress() == setting!(lane_ifindex)
        && frame.end - frame.start + extra <= MAX_FRAME_BYTES
        && LANES.get(buffer.queue()).is_some()
}

/// Any shard can take a request, and probes go the way of requests. Other nodes' answers are each
/// for one shard, whose socket they reach directly.
#[inline(always)]
pub fn wants(context: &XdpContext) -> bool {
    let datagram = if setting!(ipv6) == 0 {
        parse::datagram::<false>(context, Destination::Lane, 0)
    } else {
        parse::datagram::<true>(context, Destination::Lane, 0)
    };
    datagram.is_ok_and(|datagram| {
        let is_request = || {
            let header = context.frame().at::<Header>(datagram.payload.start);
            header.is_some_and(|header| {
                matches!(header.kind, kind::REQUEST | kind::SPREAD | kind::PROBE)
            })
        };
        datagram.ip_at == ETHERNET_BYTES
            && (datagram.first_byte != MAGIC || is_request())
            && has_room(context, 0)
    })
}

/// Counts it too, so that the node can tell whether it gets what it is handed.
#[inline(always)]
pub fn hand_over(context: &XdpContext) -> u32 {
    let Some(handed) = HANDED.get_ptr_mut(0) else {
        return XDP_DROP;
    };
    // SAFETY: the value is this CPU's own, and a run is not preempted.
    unsafe { *handed += 1 };
    let action = LANES.redirect(context.queue(), XDP_PASS.into());
    action.unwrap_or(XDP_PASS)
}
