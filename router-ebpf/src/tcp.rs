//! Steers the TCP connections of the cluster's one address, and keeps no state of them.

use router_common::ethernet;
use router_common::header::{self, HEADER_BYTES, Header};
use router_common::ip::{self, Ipv4, Stack, UDP_BYTES, Udp};
use router_common::maps::Hop;
use router_common::reason::Reason;
use router_common::table::{MAX_NODES, NO_NODE};
use router_common::tcp::{Segment, TCP_BYTES};
use router_common::tunnel::{self, HANDSHAKE_PORT, stage};
use router_common::{Wire, maps};

use crate::buffer::{Buffer, Sent};
use crate::frame::Frame;
use crate::headers::{self, member_ip};
use crate::maps::{State, setting};
use crate::{parse, route, sockets, spill};

#[inline(always)]
pub fn route<const GENERIC: bool, B: Buffer>(
    buffer: &B,
    state: &mut State,
) -> Result<Sent, Reason> {
    if setting!(ipv6) == 0 {
        route_in::<false, GENERIC, B>(buffer, state)
    } else {
        route_in::<true, GENERIC, B>(buffer, state)
    }
}

#[inline(always)]
fn route_in<const V6: bool, const GENERIC: bool, B: Buffer>(
    buffer: &B,
    state: &mut State,
) -> Result<Sent, Reason> {
    let frame = buffer.frame();
    let ip_at = parse::skip_link::<V6>(frame).ok_or(Reason::OtherTraffic)? + state.unknown_zero;
    let segment = Segment::parse::<V6, _>(&frame, ip_at).ok_or(Reason::OtherTraffic)?;
    macro_rules! is_for {
        ($scheme:ident) => {
            setting!($scheme.port) != 0
                && segment.flow.service_port == setting!($scheme.port) as u16
                && ip::is_same(
                    segment.flow.service,
                    [setting!($scheme.ip[0]), setting!($scheme.ip[1])],
                )
        };
    }
    let is_tls = is_for!(https);
    if is_tls || is_for!(http) {
        return steer::<V6, GENERIC, B>(buffer, state, &segment, ip_at, is_tls);
    }
    let is_test = segment.flow.service_port == HANDSHAKE_PORT.to_be()
        && ip::is_same(segment.flow.service, member_ip::<V6>());
    if is_test && !B::IS_TC {
        hide_from_stack(frame)
    } else {
        Err(Reason::OtherTraffic)
    }
}

/// A node's answer to the process's test comes from an address of this machine, which the stack would
/// log as a martian. It ignores a frame for another station, which the packet socket still sees.
#[inline(always)]
fn hide_from_stack(frame: Frame) -> Result<Sent, Reason> {
    let destination: &mut [u8; 6] = frame.first().ok_or(Reason::Malformed)?;
    destination[5] = !destination[5];
    Err(Reason::MemberMessage)
}

/// The network stack resets a connection that it does not know, so it gets only the process's own.
#[inline(always)]
fn steer<const V6: bool, const GENERIC: bool, B: Buffer>(
    buffer: &B,
    state: &mut State,
    segment: &Segment,
    ip_at: usize,
    is_tls: bool,
) -> Result<Sent, Reason> {
    if !route::is_client_side(buffer.ingress(), state) {
        return Err(Reason::OtherInterface);
    }
    if segment.is_fragment {
        return Err(Reason::TcpFragment);
    }
    let end = ip_at + segment.len;
    let is_in_one_buffer =
        segment.len <= maps::MAX_JUMBO_BYTES && buffer.frame().byte(end - 1).is_some();
    if segment.len < ip::ip_bytes(V6) + TCP_BYTES || (!is_in_one_buffer && buffer.len() < end) {
        return Err(Reason::Malformed);
    }
    let hash = segment.flow.hash(setting!(seed));
    let node = state.table.buckets.node(hash);
    if node == NO_NODE {
        return Err(Reason::TcpCarried);
    }
    let node = usize::from(node) % MAX_NODES;
    let hop = &state.table.hops[node];
    let is_direct = hop.takes_segments != 0;
    if segment.is_syn() {
        if !is_direct {
            return Err(Reason::TcpCarried);
        }
    } else if (!is_direct || state.table.is_carrying != 0)
        && sockets::is_open::<V6>(buffer, segment, ip_at)
    {
        return Err(Reason::TcpCarried);
    }
    let (exit, must_defer) = if B::IS_TC {
        (hop.tc_ifindex, false)
    } else {
        // A socket buffer may be many segments in one, with a checksum that is yet to be finished.
        (
            hop.ifindex,
            hop.ifindex == 0 || (GENERIC && segment.is_unfinished::<V6>()),
        )
    };
    if is_direct && must_defer {
        return Err(Reason::Deferred);
    }
    let longest = match buffer.segment_bytes() {
        0 => segment.len,
        each => segment.header_len + each,
    };
    // Linux 6.1 redirects no frame of several buffers.
    let can_send = is_direct
        && longest + tunnel::overhead(V6) <= hop.mtu as usize
        && (B::IS_TC || is_in_one_buffer || exit == buffer.ingress());
    let room = can_send.then(|| buffer.wrap(ip_at, V6, hop.vlan));
    let vlan = match room {
        None | Some(Err(Reason::NoRoom)) => {
            return Err(spill::packet(buffer, ip_at, segment.len, false));
        }
        Some(vlan) => vlan?,
    };
    let count = &mut state.counters.segments_by_node[state.half][node];
    *count = count.wrapping_add(1);
    let header = Header::of_segment(stage::STEERED, is_tls, hash);
    let id = (*count as u16) ^ (hash >> 48) as u16;
    put_headers::<V6>(buffer, hop, vlan, header, segment.len, (hash, id))
        .ok_or(Reason::SendFailed)?;
    Ok(Sent(Reason::TcpSteered, exit))
}

/// The datagram has no checksum, since the segment's own covers all that matters (RFC 6935).
#[inline(always)]
fn put_headers<const V6: bool>(
    buffer: &impl Buffer,
    hop: &Hop,
    vlan: u16,
    header: Header,
    segment_len: usize,
    (hash, id): (u64, u16),
) -> Option<()> {
    let len = (UDP_BYTES + HEADER_BYTES + segment_len) as u16;
    let udp = Udp {
        source: header::source_port(hash).to_be(),
        destination: hop.port,
        len: len.to_be(),
        checksum: 0,
    };
    let (frame, [to, from]) = (buffer.frame(), bytemuck::cast(hop.macs));
    headers::put_ethernet::<V6>(frame, to, from, vlan)?;
    let (ip_at, own) = (ethernet::header_bytes(vlan), member_ip::<V6>());
    if V6 {
        *frame.at(ip_at)? = udp.in_ipv6([own, hop.ip], header);
    } else {
        // A narrower link may cut it up, so it needs an id of its own.
        *frame.at(ip_at)? = Stack(Ipv4::new(own, hop.ip, len, id, 0), Stack(udp, header));
    }
    Some(())
}
