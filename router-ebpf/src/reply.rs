//! Unwraps a node's reply for the client, when replies go through the router.

use aya_ebpf::programs::XdpContext;
use router_common::header::{HEADER_BYTES, kind};
use router_common::ip;
use router_common::ranges::Address;
use router_common::reason::Reason;

use crate::Sent;
use crate::buffer::{Buffer, move_start};
use crate::headers::{self, ip_bytes, router_ip};
use crate::maps::{State, setting};
use crate::parse::{self, Datagram};
use crate::steer::{Header, MAGIC_AND_VERSION};

/// Deals with a datagram that starts with a steering header.
#[inline(always)]
pub fn from_member<const V6: bool>(
    context: &XdpContext,
    state: &State,
    datagram: &Datagram,
) -> Result<Sent, Reason> {
    if !state.table.members.contains(datagram.source_address()) {
        return Err(Reason::NotAMember);
    }
    let frame = context.frame();
    let header: &Header = frame.at(datagram.payload.start).ok_or(Reason::Malformed)?;
    if header.magic_and_version != MAGIC_AND_VERSION || header.kind != kind::FRAME {
        return Err(Reason::MemberMessage);
    }
    let (client_mac, vlan) = (header.client_mac, header.client_vlan);
    let inner_at = datagram.payload.start + HEADER_BYTES;
    let (inner, ()) = parse::packet::<V6, ()>(frame, inner_at).ok_or(Reason::Malformed)?;
    let inner_end = (inner_at + ip_bytes(V6)).wrapping_add(inner.payload_len);
    if inner_end != datagram.payload.end || !ip::is_same(inner.source, router_ip::<V6>()) {
        return Err(Reason::Malformed);
    }
    let client = Address::of_words(inner.destination);
    if !state.table.allow.contains(client) {
        return Err(Reason::NotAllowed);
    }
    let frame = move_start(context, (inner_at - headers::link_bytes(vlan)) as isize)?;
    let own_mac = bytemuck::cast(state.table.client_side_mac);
    headers::put_link::<V6>(frame, client_mac, own_mac, vlan).ok_or(Reason::SendFailed)?;
    Ok(Sent(Reason::Replied, setting!(ifindex)))
}
