//! Answers or steers a request that came on plain Ethernet.

use router_common::ethernet::{self, Mac};
use router_common::header::{self, HEADER_BYTES, Header, kind};
use router_common::ip::{UDP_BYTES, Udp, datagram_overhead};
use router_common::maps::{HotEntry, sender};
use router_common::ndn_ethernet::{self, MIN_PAYLOAD_BYTES, Station};
use router_common::reason::Reason;
use router_common::table::{MAX_NODES, NO_NODE};
use router_common::{Span, Wire, checksum, hash, packet};

use crate::buffer::{Buffer, Sent};
use crate::frame::opaque;
use crate::headers::{self, member_ip};
use crate::maps::{MAX_DATAGRAM_BYTES, State, setting};
use crate::{hot, route, steer};

/// The traffic-control program only answers: the stack would not take its frame for an IP packet.
#[inline(always)]
pub fn route<B: Buffer>(buffer: &B, state: &mut State) -> Result<Sent, Reason> {
    if !route::is_client_side(buffer.ingress(), state) {
        return Err(Reason::OtherTraffic);
    }
    let frame = buffer.frame();
    let (station, start) = sender(buffer, state)?;
    let datagram = packet_at(buffer, state, start)?;
    let request = packet::request(&frame, datagram)?;
    let hash = hash::of_span(&frame, request.name, setting!(seed)).ok_or(Reason::OverBound)?;
    if setting!(reply_interval_ns) != 0 && !route::is_within_rate::<B>(station.rate_slot()) {
        return Err(Reason::RateLimited);
    }
    let mut kind = kind::REQUEST;
    if setting!(hot_lines) != 0 && state.table.client_sender != sender::PROCESS {
        if !B::IS_TC {
            hot::sample(buffer, state, request.name, hash);
        }
        match hot::find(frame, datagram, &request, hash) {
            hot::Found::Answer(entry) => {
                route::may_send_to_clients::<B>(state, false)?;
                match answer(buffer, state, datagram, request.token, entry) {
                    Err(Reason::NoRoom) => kind = kind::SPREAD,
                    outcome => return outcome,
                }
            }
            hot::Found::Spread => kind = kind::SPREAD,
            hot::Found::Nothing => {}
        }
    }
    // Where XDP may not send to clients it may not see their tags, which the header must carry.
    if B::IS_TC || state.table.client_sender != sender::XDP {
        Err(Reason::NoNextHop)
    } else if setting!(ipv6) == 0 {
        to_node::<false>(buffer, state, datagram, hash, kind)
    } else {
        to_node::<true>(buffer, state, datagram, hash, kind)
    }
}

/// The sender, and where its payload starts. It is read anew where it is needed, or the verifier
/// would follow each kind of sender through the name's loops.
#[inline(always)]
fn sender(buffer: &impl Buffer, state: &State) -> Result<(Station, usize), Reason> {
    let (frame, table) = (buffer.frame(), state.table);
    let (mut station, start) = ndn_ethernet::sender(&frame, Mac::of(&table.client_side_mac))?;
    let hidden_vlan = buffer.hidden_vlan();
    let has_two_tags = hidden_vlan != 0 && station.vlan != 0;
    station.vlan |= hidden_vlan;
    if has_two_tags || !table.vlans.contains(station.vlan) {
        return Err(Reason::OtherTraffic);
    }
    // Multicast reaches a bond's standby ports too, and only the stack knows which copy counts.
    if buffer.ingress() != setting!(ifindex) && !station.reply_to.is_unicast() {
        return Err(Reason::OtherInterface);
    }
    Ok((station, start))
}

#[inline(always)]
fn packet_at(buffer: &impl Buffer, state: &State, start: usize) -> Result<Span, Reason> {
    let frame = buffer.frame();
    let payload = Span {
        start: opaque!(start, += in(reg) state.unknown_zero),
        end: buffer.len(),
    };
    let datagram = ndn_ethernet::packet(&frame, payload)?;
    if datagram.end > MAX_DATAGRAM_BYTES || frame.byte(datagram.end - 1).is_none() {
        return Err(Reason::OverBound);
    }
    // With a known bound on this, the verifier would follow a bound on each offset before it.
    let end = opaque!(datagram.end, += in(reg) state.unknown_zero);
    Ok(Span { end, ..datagram })
}

/// Turns the request into the reply. Its VLAN tag stays as it came.
#[inline(always)]
fn answer(
    buffer: &impl Buffer,
    state: &State,
    datagram: Span,
    token: Span,
    entry: &HotEntry,
) -> Result<Sent, Reason> {
    let room = state.table.client_mtu as usize;
    hot::put_data::<MIN_PAYLOAD_BYTES>(buffer, state, datagram.start, room, token, entry)?;
    let (station, _) = sender(buffer, state).map_err(|_| Reason::SendFailed)?;
    let macs: &mut [Mac; 2] = buffer.frame().first().ok_or(Reason::SendFailed)?;
    *macs = [station.reply_to, Mac::of(&state.table.client_side_mac)];
    Ok(Sent(Reason::HotHit, setting!(ifindex)))
}

/// Wraps the packet in a datagram for its node. The frame stays a valid request until that is sure.
#[inline(always)]
fn to_node<const V6: bool>(
    buffer: &impl Buffer,
    state: &mut State,
    datagram: Span,
    hash: u64,
    kind: u8,
) -> Result<Sent, Reason> {
    let node = steer::pick(state, hash, kind);
    if node == NO_NODE {
        return Err(Reason::NoNode);
    }
    let node = usize::from(node) % MAX_NODES;
    let hop = &state.table.hops[node];
    if hop.ifindex == 0 {
        return Err(Reason::NoNextHop);
    }
    let payload_len = HEADER_BYTES + datagram.len();
    if datagram_overhead(V6) + payload_len > hop.mtu as usize {
        return Err(Reason::NoRoom);
    }
    let sum = buffer.frame().sum(datagram).ok_or(Reason::OverBound)?;
    buffer.resize(datagram.end).ok_or(Reason::NoRoom)?;
    let (station, _) = sender(buffer, state)?;
    let vlan = buffer.make_room(datagram, datagram_overhead(V6), hop.vlan)?;
    let header = station.named_in(Header::new(kind, hash), state.table.client_mtu);
    let udp = Udp::new(
        (member_ip::<V6>(), header::source_port(hash).to_be()),
        (hop.ip, hop.port),
        (UDP_BYTES + payload_len) as u16,
        sum + checksum::bytes(bytemuck::bytes_of(&header)),
    );
    let (frame, [to, from]) = (buffer.frame(), bytemuck::cast(hop.macs));
    let ip_at = ethernet::header_bytes(vlan);
    headers::put_ethernet::<V6>(frame, to, from, vlan).ok_or(Reason::SendFailed)?;
    headers::put_datagram::<V6, _>(frame, ip_at, [member_ip::<V6>(), hop.ip], udp, header)
        .ok_or(Reason::SendFailed)?;
    state.counters.by_node[state.half][node] += 1;
    Ok(Sent(Reason::Steered, hop.ifindex))
}
