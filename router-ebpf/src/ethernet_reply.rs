//! Unwraps a node's reply for a client on plain Ethernet.

use aya_ebpf::programs::XdpContext;
use router_common::ethernet::{Ethernet, Mac};
use router_common::header::{HEADER_BYTES, Header, kind};
use router_common::maps::sender;
use router_common::ndn_ethernet::{self, ETHER_TYPE, MIN_PAYLOAD_BYTES};
use router_common::reason::Reason;
use router_common::{Span, Wire};

use crate::buffer::{Buffer, Sent};
use crate::headers::member_ip;
use crate::maps::{State, setting};
use crate::parse::{self, Destination};

/// Takes a datagram that is known to be a member's. What it leaves, the router's process judges.
#[inline(always)]
pub fn unwrap<const V6: bool, const GENERIC: bool>(
    context: &XdpContext,
    state: &State,
) -> Result<Sent, Reason> {
    let (frame, table) = (context.frame(), state.table);
    let datagram = parse::datagram::<V6>(context, Destination::Router, state.unknown_zero)?;
    let header: &Header = frame.at(datagram.payload.start).ok_or(Reason::Malformed)?;
    let (to, vlan) = (
        Mac::of(&header.client_mac),
        u16::from_ne_bytes(header.client_vlan),
    );
    let packet = Span {
        start: datagram.payload.start + HEADER_BYTES,
        end: datagram.payload.end,
    };
    let is_for_a_station = header.is_of_this_version()
        && header.kind == kind::REPLY
        && header.is_ethernet()
        && ndn_ethernet::may_answer(to)
        && table.vlans.contains(vlan);
    if !is_for_a_station || !(1..=table.client_mtu as usize).contains(&packet.len()) {
        return Err(Reason::MemberMessage);
    }
    // The stack would finish the checksum in what is no longer a datagram.
    let is_partial = GENERIC && datagram.is_unfinished(member_ip::<V6>());
    // Linux 6.1 redirects no frame of several buffers, and later ones only to some drivers.
    let is_stuck = frame.byte(packet.end - 1).is_none() && context.ingress() != setting!(ifindex);
    if table.client_sender != sender::XDP || is_partial || is_stuck {
        return Err(Reason::NoNextHop);
    }
    context.resize(packet.end).ok_or(Reason::NoRoom)?;
    let start = pad(context, state, packet).ok_or(Reason::SendFailed)?;
    (context.unwrap(start, 0, vlan)).map_err(|_| Reason::SendFailed)?;
    let link: &mut Ethernet = context.frame().first().ok_or(Reason::SendFailed)?;
    link.set(to, Mac::of(&table.client_side_mac), vlan, ETHER_TYPE);
    Ok(Sent(Reason::Replied, setting!(ifindex)))
}

/// Gives where the padded packet starts. A short one moves forward over the headers that are about
/// to go, since the frame may have no room to grow.
#[inline(always)]
fn pad(context: &XdpContext, state: &State, packet: Span) -> Option<usize> {
    if packet.len() >= MIN_PAYLOAD_BYTES {
        return Some(packet.start);
    }
    let mut words = [state.unknown_zero; MIN_PAYLOAD_BYTES.div_ceil(8)];
    let padded: &mut [u8; MIN_PAYLOAD_BYTES.next_multiple_of(8)] = bytemuck::cast_mut(&mut words);
    let start = packet.end - MIN_PAYLOAD_BYTES;
    context.load(packet.start, padded, packet.len())?;
    context.store(start, padded, MIN_PAYLOAD_BYTES)?;
    Some(start)
}
