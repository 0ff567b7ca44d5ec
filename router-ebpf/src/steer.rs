//! Picks a request's node, and wraps the request for it.

use aya_ebpf::programs::XdpContext;
use bytemuck::{Pod, Zeroable};
use router_common::header::{self, HEADER_BYTES, MAGIC, MTU_UNIT_BYTES, VERSION, kind};
use router_common::ip::{self, UDP_BYTES, Udp, Words};
use router_common::reason::Reason;
use router_common::table::{MAX_NODES, NO_NODE};
use router_common::{checksum, table};

use crate::Sent;
use crate::buffer::{Buffer, move_start};
use crate::frame::Frame;
use crate::headers::{self, ETHERNET_BYTES, Link, Mac, TAG_BYTES, datagram_overhead, router_ip};
use crate::maps::{PINS, State, setting};
use crate::parse::Datagram;

const VLAN_ID: u16 = 0x0FFF_u16.to_be();

/// [`header::Header`], in the pieces that BPF moves it in.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, packed)]
pub struct Header {
    pub magic_and_version: u16,
    pub kind: u8,
    pub mtu_units: u8,
    pub client_port: u16,
    pub shard_key: u16,
    pub client_mac: Mac,
    pub client_vlan: u16,
    pub client_ip: Words,
}

pub const MAGIC_AND_VERSION: u16 = u16::from_ne_bytes([MAGIC, VERSION]);
const _: () = assert!(size_of::<Header>() == HEADER_BYTES);

#[inline(always)]
pub fn to_node<const V6: bool>(
    context: &XdpContext,
    state: &mut State,
    datagram: &Datagram,
    hash: u64,
    kind: u8,
) -> Result<Sent, Reason> {
    let node = pick(state, hash, kind);
    if node == NO_NODE {
        return Err(Reason::NoNode);
    }
    let node = usize::from(node) % MAX_NODES;
    let hop = &state.table.hops[node];
    if hop.ifindex == 0 {
        return Err(Reason::NoNextHop);
    }
    let payload_len = HEADER_BYTES + datagram.payload.len();
    if datagram_overhead(V6) + payload_len > hop.mtu as usize {
        return Err(Reason::NoRoom);
    }
    let frame = context.frame();
    let checksum = finished_checksum::<V6>(frame, datagram).ok_or(Reason::OverBound)?;
    let link = frame.first().ok_or(Reason::Malformed)?;
    let header = header_for(link, state, datagram, hash, kind);

    let ip_at = headers::link_bytes(hop.vlan);
    let header_at = ip_at + datagram_overhead(V6);
    let by = datagram.payload.start as isize - (header_at + HEADER_BYTES) as isize;
    let frame = move_start(context, by)?;
    let source = header::source_port(hash).to_be();
    let udp = Udp {
        source,
        destination: hop.port,
        len: ((UDP_BYTES + payload_len) as u16).to_be(),
        checksum: updated(checksum, &header, source, hop.ip, hop.port),
    };
    let [to, from] = bytemuck::cast(hop.macs);
    headers::put_link::<V6>(frame, to, from, hop.vlan).ok_or(Reason::SendFailed)?;
    headers::put_datagram::<V6, _>(frame, ip_at, hop.ip, udp, header).ok_or(Reason::SendFailed)?;
    state.counters.by_node[state.half][node] += 1;
    Ok(Sent(Reason::Steered, hop.ifindex))
}

#[inline(always)]
fn pick(state: &mut State, hash: u64, kind: u8) -> u16 {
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
fn header_for(link: &Link, state: &State, datagram: &Datagram, hash: u64, kind: u8) -> Header {
    let mtu_units = (state.table.client_mtu as usize / MTU_UNIT_BYTES) as u8;
    let (mtu_units, client_vlan) = if datagram.ip_at == ETHERNET_BYTES {
        (mtu_units, 0)
    } else if datagram.ip_at == ETHERNET_BYTES + TAG_BYTES && link.kind == headers::VLAN {
        (mtu_units, link.tag & VLAN_ID)
    } else {
        // The header holds one tag, so a reply through the router must take the slow path.
        (0, 0)
    };
    Header {
        magic_and_version: MAGIC_AND_VERSION,
        kind,
        mtu_units,
        client_port: datagram.source_port,
        shard_key: header::shard_key(hash).to_be(),
        client_mac: link.from,
        client_vlan,
        client_ip: datagram.source,
    }
}

/// The datagram's checksum field. With transmit offload, a packet from a veth peer holds only the
/// sum of its pseudo-header there.
#[inline(always)]
fn finished_checksum<const V6: bool>(frame: Frame, datagram: &Datagram) -> Option<u16> {
    let len = (UDP_BYTES + datagram.payload.len()) as u16;
    let pseudo_sum = ip::pseudo_sum(datagram.source, router_ip::<V6>(), len);
    if !checksum::is_fold_of(datagram.checksum, pseudo_sum) {
        return Some(datagram.checksum);
    }
    let own_sum =
        u64::from(datagram.source_port) + u64::from(setting!(port)) + checksum::number(len);
    let sum = u64::from(datagram.checksum) + own_sum + frame.sum(datagram.payload)?;
    Some(checksum::udp_field(sum))
}

/// The checksum after wrapping, which stays wrong if it was wrong. The client's address and port
/// only move into the header, and the router's address only changes sides, so they drop out.
#[inline(always)]
fn updated(field: u16, header: &Header, source_port: u16, node: Words, node_port: u16) -> u16 {
    if field == 0 {
        return 0;
    }
    let Mac(mac_start, mac_end) = header.client_mac;
    let added = u64::from(MAGIC_AND_VERSION)
        + checksum::number(u16::from(header.kind) << 8 | u16::from(header.mtu_units))
        + u64::from(header.shard_key)
        + u64::from(mac_start)
        + u64::from(mac_end)
        + u64::from(header.client_vlan)
        + 2 * checksum::number(HEADER_BYTES as u16)
        + ip::address_sum(node)
        + u64::from(source_port)
        + u64::from(node_port);
    checksum::udp_field(u64::from(!field) + u64::from(!setting!(port)) + added)
}
