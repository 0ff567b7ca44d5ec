//! Unwraps a node's reply for the client, when replies go through the router.

use router_common::Wire;
use router_common::ethernet::Mac;
use router_common::header::{HEADER_BYTES, Header, kind};
use router_common::ip::{self, datagram_overhead, ip_bytes};
use router_common::ranges::Address;
use router_common::reason::Reason;

use crate::buffer::{Buffer, Sent};
use crate::headers::{self, member_ip, router_ip};
use crate::maps::{State, setting};
use crate::parse::{self, Datagram};

/// Deals with a datagram that starts with a steering header.
#[inline(always)]
pub fn from_member<const V6: bool>(
    buffer: &impl Buffer,
    state: &State,
    datagram: &Datagram,
    may_send: Result<(), Reason>,
) -> Result<Sent, Reason> {
    let table = state.table;
    if !table.members.contains(datagram.source_address()) {
        return Err(Reason::NotAMember);
    }
    let frame = buffer.frame();
    let header: &Header = frame.at(datagram.payload.start).ok_or(Reason::Malformed)?;
    if !header.is_of_this_version() || header.kind != kind::FRAME {
        return Err(Reason::MemberMessage);
    }
    let (client_mac, vlan) = (
        Mac::of(&header.client_mac),
        u16::from_ne_bytes(header.client_vlan),
    );
    let inner_at = datagram.payload.start + HEADER_BYTES;
    let (inner, ()) = parse::packet::<V6, ()>(frame, inner_at).ok_or(Reason::Malformed)?;
    let inner_end = (inner_at + ip_bytes(V6)).wrapping_add(inner.payload_len);
    let is_routers = ip::is_same(inner.source, router_ip::<V6>())
        || ip::is_same(inner.source, member_ip::<V6>());
    if inner_end != datagram.payload.end || !is_routers {
        return Err(Reason::Malformed);
    }
    let client = Address::of_words(inner.destination);
    // Members get echoes, and the answers to trials.
    if !table.allow.contains(client) && !table.members.contains(client) {
        return Err(Reason::NotAllowed);
    }
    // An echo for a node that is not on the clients' side.
    if matches!(client_mac, Mac(0, 0)) && table.members.contains(client) {
        return Err(Reason::MemberMessage);
    }
    may_send?;
    // Linux 6.1 redirects no frame of several buffers, and later ones only to some drivers.
    if frame.byte(datagram.payload.end - 1).is_none() && buffer.ingress() != setting!(ifindex) {
        return Err(Reason::Deferred);
    }
    let vlan = buffer.unwrap(inner_at, datagram_overhead(V6), vlan)?;
    let own_mac = Mac::of(&table.client_side_mac);
    headers::put_ethernet::<V6>(buffer.frame(), client_mac, own_mac, vlan)
        .ok_or(Reason::SendFailed)?;
    Ok(Sent(Reason::Replied, setting!(ifindex)))
}
