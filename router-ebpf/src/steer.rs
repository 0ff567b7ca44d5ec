//! Picks a request's node, and wraps the request for it.

use router_common::ethernet::{self, ETHERNET_BYTES, Ethernet, Mac, TAG_BYTES, VLAN, VLAN_ID};
use router_common::header::{self, HEADER_BYTES, Header, MTU_UNIT_BYTES, kind};
use router_common::ip::{self, UDP_BYTES, Udp, Words, datagram_overhead, ip_bytes};
use router_common::maps::Hop;
use router_common::reason::Reason;
use router_common::table::{MAX_NODES, NO_NODE};
use router_common::{checksum, table};

use crate::buffer::{Buffer, Sent};
use crate::frame::Frame;
use crate::headers::{self, member_ip, router_ip};
use crate::maps::{PINS, State, setting};
use crate::parse::Datagram;
use crate::xsk;

/// `is_partial` says that a socket buffer seems to be `CHECKSUM_PARTIAL`: it has an offset at which
/// its checksum is still to be finished.
#[inline(always)]
pub fn to_node<const V6: bool, B: Buffer>(
    buffer: &B,
    state: &mut State,
    datagram: &Datagram,
    hash: u64,
    kind: u8,
    is_partial: bool,
) -> Result<Sent, Reason> {
    let node = pick(state, hash, kind);
    if node == NO_NODE {
        return Err(Reason::NoNode);
    }
    let node = usize::from(node) % MAX_NODES;
    let hop = &state.table.hops[node];
    // An interface that takes unfinished checksums in can also send them, if they stay in place.
    let stays_partial = is_partial && hop.ifindex == buffer.ingress();
    let exit = exit(buffer, hop, is_partial && !stays_partial)?;
    let payload_len = HEADER_BYTES + datagram.payload.len();
    if datagram_overhead(V6) + payload_len > hop.mtu as usize {
        return Err(Reason::NoRoom);
    }
    let frame = buffer.frame();
    let checksum = finished_checksum::<V6>(frame, datagram).ok_or(Reason::OverBound)?;
    // The network stack judges the rest, so that a damaged request is not taken for a lost one.
    if B::IS_TC && !is_intact::<V6>(frame, datagram) {
        return Err(Reason::OverBound);
    }
    if stays_partial && checksum == datagram.checksum {
        // It is right as it is, so the buffer may not be partial.
        return Err(Reason::Deferred);
    }
    let link = frame.first().ok_or(Reason::Malformed)?;
    let header = header_for(link, buffer.hidden_vlan(), state, datagram, hash, kind);

    let mut payload = datagram.payload;
    if stays_partial {
        payload = buffer.move_payload(payload)?;
    }
    let vlan = buffer.make_room(payload, datagram_overhead(V6), hop.vlan)?;
    let ip_at = ethernet::header_bytes(vlan);
    let (source, len) = (
        header::source_port(hash).to_be(),
        (UDP_BYTES + payload_len) as u16,
    );
    let field_at = ip_at + ip_bytes(V6) + core::mem::offset_of!(Udp, checksum);
    let udp = Udp {
        source,
        destination: hop.port,
        len: len.to_be(),
        checksum: if stays_partial || buffer.will_finish_checksum(field_at) {
            checksum::fold(ip::pseudo_sum(member_ip::<V6>(), hop.ip, len))
        } else {
            updated::<V6>(checksum, &header, source, hop.ip, hop.port)
        },
    };
    let (frame, [to, from]) = (buffer.frame(), bytemuck::cast(hop.macs));
    headers::put_ethernet::<V6>(frame, to, from, vlan).ok_or(Reason::SendFailed)?;
    headers::put_datagram::<V6, _>(frame, ip_at, [member_ip::<V6>(), hop.ip], udp, header)
        .ok_or(Reason::SendFailed)?;
    state.counters.by_node[state.half][node] += 1;
    Ok(Sent(Reason::Steered, exit))
}

/// Where this program can send a packet for the node.
#[inline(always)]
fn exit<B: Buffer>(buffer: &B, hop: &Hop, must_defer: bool) -> Result<u32, Reason> {
    let ifindex = if B::IS_TC {
        hop.tc_ifindex
    } else {
        hop.ifindex
    };
    if ifindex != 0 && !must_defer {
        Ok(ifindex)
    } else if hop.tc_ifindex == 0 {
        Err(Reason::NoNextHop)
    } else if !B::IS_TC && hop.has_xsk != 0 && xsk::has_room(buffer, HEADER_BYTES) {
        Ok(xsk::EXIT)
    } else {
        Err(Reason::Deferred)
    }
}

#[inline(always)]
pub fn pick(state: &mut State, hash: u64, kind: u8) -> u16 {
    let table = state.table;
    if kind == kind::SPREAD {
        return table.buckets.node(state.random());
    }
    let capacity = setting!(pin_lines);
    let lines = if capacity == 0 { 0 } else { table.pin_lines };
    let first_line = state.half as u32 * capacity;
    let pinned = table::find(hash, lines, |line| PINS.get(first_line + line));
    pinned.unwrap_or_else(|| table.buckets.node(hash))
}

#[inline(always)]
fn header_for(
    link: &Ethernet,
    hidden_vlan: u16,
    state: &State,
    datagram: &Datagram,
    hash: u64,
    kind: u8,
) -> Header {
    let mtu_units = (state.table.client_mtu as usize / MTU_UNIT_BYTES) as u8;
    let (mtu_units, client_vlan) = if datagram.ip_at == ETHERNET_BYTES {
        (mtu_units, hidden_vlan)
    } else if datagram.ip_at == ETHERNET_BYTES + TAG_BYTES && link.ether_type == VLAN {
        (mtu_units, link.tag & VLAN_ID)
    } else {
        // The header holds one tag, so a reply through the router must take the slow path.
        (0, 0)
    };
    let mut header = Header {
        mtu_units,
        client_port: datagram.source_port.to_ne_bytes(),
        client_vlan: client_vlan.to_ne_bytes(),
        client_ip: bytemuck::cast(datagram.source),
        ..Header::new(kind, hash)
    };
    *bytemuck::cast_mut(&mut header.client_mac) = link.from;
    header
}

/// The datagram's checksum field, as it would be on a wire.
#[inline(always)]
fn finished_checksum<const V6: bool>(frame: Frame, datagram: &Datagram) -> Option<u16> {
    if !datagram.is_unfinished(router_ip::<V6>()) {
        return Some(datagram.checksum);
    }
    let len = (UDP_BYTES + datagram.payload.len()) as u16;
    let own_sum =
        u64::from(datagram.source_port) + u64::from(setting!(port)) + checksum::number(len);
    let sum = u64::from(datagram.checksum) + own_sum + frame.sum(datagram.payload)?;
    Some(checksum::udp_field(sum))
}

/// Whether its checksum is absent, unfinished or found right.
#[inline(always)]
fn is_intact<const V6: bool>(frame: Frame, datagram: &Datagram) -> bool {
    let (router, len) = (
        router_ip::<V6>(),
        (UDP_BYTES + datagram.payload.len()) as u16,
    );
    let right = |sum| {
        Udp::new(
            (datagram.source, datagram.source_port),
            (router, setting!(port)),
            len,
            sum,
        )
        .checksum
    };
    datagram.checksum == 0
        || datagram.is_unfinished(router)
        || frame.sum(datagram.payload).map(right) == Some(datagram.checksum)
}

/// The checksum after wrapping, which stays wrong if it was wrong. The client's address and port
/// only move into the header, so they drop out, as does a router's only address, which changes sides.
#[inline(always)]
fn updated<const V6: bool>(
    field: u16,
    header: &Header,
    source_port: u16,
    node: Words,
    node_port: u16,
) -> u16 {
    if field == 0 {
        return 0;
    }
    let Mac(mac_start, mac_end) = Mac::of(&header.client_mac);
    let word = |bytes| u64::from(u16::from_ne_bytes(bytes));
    let mut added = word([header.magic, header.version])
        + word([header.kind, header.mtu_units])
        + word(header.shard_key)
        + u64::from(mac_start)
        + u64::from(mac_end)
        + word(header.client_vlan)
        + 2 * checksum::number(HEADER_BYTES as u16)
        + ip::address_sum(node)
        + u64::from(source_port)
        + u64::from(node_port);
    if setting!(member_port) != 0 {
        added += ip::address_sum(member_ip::<V6>());
        added += ip::address_sum(router_ip::<V6>().map(|word| !word));
    }
    checksum::udp_field(u64::from(!field) + u64::from(!setting!(port)) + added)
}
