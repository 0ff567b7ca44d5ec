//! A node's own program, which hands its datagrams to `AF_XDP` sockets.

use aya_ebpf::bindings::xdp_action::XDP_PASS;
use aya_ebpf::macros::xdp;
use aya_ebpf::programs::XdpContext;
use router_common::header::{MAGIC, kind};

use crate::buffer::Buffer;
use crate::frame::Frame;
use crate::headers::ETHERNET_BYTES;
use crate::maps::{LANES, setting};
use crate::parse::{self, Datagram};
use crate::steer::Header;

/// What a socket's frame holds.
const MAX_FRAME_BYTES: usize = 1792;

#[xdp]
#[inline(always)]
fn hashroute_lane(context: XdpContext) -> u32 {
    let frame = context.frame();
    let datagram = if setting!(ipv6) == 0 {
        parse::datagram::<false>(frame, 0)
    } else {
        parse::datagram::<true>(frame, 0)
    };
    if datagram.is_ok_and(|datagram| is_for_lane(frame, &datagram)) {
        let action = LANES.redirect(context.rx_queue_index(), XDP_PASS.into());
        return action.unwrap_or(XDP_PASS);
    }
    XDP_PASS
}

/// Any shard can take a request, and probes go the way of requests. Other nodes' answers are each
/// for one shard, whose socket they reach directly.
#[inline(always)]
fn is_for_lane(frame: Frame, datagram: &Datagram) -> bool {
    let is_request = || {
        let header = frame.at::<Header>(datagram.payload.start);
        header
            .is_some_and(|header| matches!(header.kind, kind::REQUEST | kind::SPREAD | kind::PROBE))
    };
    let fits = datagram.ip_at == ETHERNET_BYTES && frame.end - frame.start <= MAX_FRAME_BYTES;
    fits && (datagram.first_byte != MAGIC || is_request())
}
