//! A node's end of the tunnel: unwraps clients' TCP segments, and gives them to its sockets.
//!
//! The node's machine lacks the address that they are for. So each goes through loopback while it is
//! still wrapped, which routes it as local, and keeps that route when it is unwrapped there.

use aya_ebpf::bindings::{BPF_CSUM_LEVEL_INC, TC_ACT_OK, TC_ACT_SHOT, TC_ACT_UNSPEC};
use aya_ebpf::helpers::bpf_csum_level;
use aya_ebpf::programs::{SkLookupContext, TcContext};
use router_common::ethernet::{ETHERNET_BYTES, ether_type};
use router_common::header::{HEADER_BYTES, Header, kind};
use router_common::ip::{self, Stack, Udp, Words, datagram_overhead};
use router_common::maps::LOOPBACK;
use router_common::tcp::{Segment, TCP};
use router_common::tunnel::{self, stage};

use crate::buffer::Buffer;
use crate::headers::member_ip;
use crate::maps::{ARRIVALS, EXPECTED, Expected, LISTENERS, SERVICES, setting};
use crate::{parse, socket_buffer, sockets, spill};

/// A "packet too big" has the longest headers that are read.
const MAX_INNER_HEADER_BYTES: usize = 92;

#[inline(always)]
pub fn receive(context: &TcContext) -> i32 {
    let action = if setting!(ipv6) == 0 {
        receive_in::<false>(context)
    } else {
        receive_in::<true>(context)
    };
    // The node's UDP socket takes the rest, and counts what is wrong.
    action.unwrap_or(TC_ACT_UNSPEC)
}

#[inline(always)]
fn receive_in<const V6: bool>(context: &TcContext) -> Option<i32> {
    let header_at = ETHERNET_BYTES + datagram_overhead(V6);
    let is_segment = context.skb.protocol() == u32::from(ether_type(V6))
        && context.load::<u16>(header_at - 6).ok()? == setting!(port)
        && context
            .load::<u8>(header_at + core::mem::offset_of!(Header, kind))
            .ok()?
            == kind::SEGMENT;
    if !is_segment {
        return None;
    }
    let inner_at = header_at + HEADER_BYTES;
    (context.pull_data(
        context
            .len()
            .min((inner_at + MAX_INNER_HEADER_BYTES) as u32),
    ))
    .ok()?;
    let (outer, rest) = parse::packet::<V6, Stack<Udp, Header>>(context.frame(), ETHERNET_BYTES)?;
    let header = rest.1;
    if !outer.is_plain_udp
        || !ip::is_same(outer.destination, member_ip::<V6>())
        || !header.is_of_this_version()
    {
        return None;
    }
    if context.ingress() != LOOPBACK {
        return Some(socket_buffer::to_loopback());
    }
    let arrivals = ARRIVALS.get_ptr_mut(outer.source)?;
    let segment = Segment::parse::<V6, _>(&context.frame(), inner_at)?;
    let service: Words = segment.flow.service;
    // Datagrams that the stack has joined into a train are longer than their first segment.
    if outer.payload_len != ip::UDP_BYTES + HEADER_BYTES + segment.len {
        return None;
    }
    SERVICES.get_ptr(service)?;
    if header.stage() == stage::STEERED {
        // SAFETY: the value is this CPU's own, and a run is not preempted.
        unsafe { *arrivals += 1 };
    }
    expect(&segment, header.is_tls())?;
    let is_sought = header.stage() == stage::SOUGHT;
    let needs_no_socket = !is_sought && (segment.is_syn() || header.stage() == stage::FINAL);
    let is_open = needs_no_socket || sockets::is_open::<V6>(context, &segment, inner_at);
    if is_sought || !is_open {
        spill::packet(context, header_at, HEADER_BYTES + segment.len, is_open);
        return Some(TC_ACT_SHOT);
    }
    if socket_buffer::shrink(context, tunnel::overhead(V6)).is_none() {
        return Some(TC_ACT_SHOT);
    }
    if segment.is_unfinished::<V6>() {
        // XDP has lost the note that says so. SAFETY: the context is valid.
        unsafe { bpf_csum_level(context.skb.skb, BPF_CSUM_LEVEL_INC.into()) };
    }
    Some(TC_ACT_OK)
}

/// Has [`pick_listener`] take this connection for the node's own, among all those of the machine.
#[inline(always)]
fn expect(segment: &Segment, is_tls: bool) -> Option<()> {
    let expected = Expected {
        client: ip::unmapped(segment.flow.client),
        client_port: segment.flow.client_port,
        service_port: u16::from_be(segment.flow.service_port),
        listener: is_tls.into(),
    };
    // SAFETY: the value is this CPU's own, and a run is not preempted.
    unsafe { *EXPECTED.get_ptr_mut(0)? = expected };
    Some(())
}

/// The stack asks this before it looks for a listener, on the CPU that has just unwrapped the
/// segment. So the node binds no port of the address, which others on its machine may have.
#[inline(always)]
pub fn pick_listener(context: &SkLookupContext) -> Option<()> {
    let expected = EXPECTED.get(0)?;
    macro_rules! asked {
        ($($field:tt)+) => {
            // SAFETY: the kernel gives a valid context. Volatile, since each field has one width.
            unsafe { (&raw const (*context.lookup).$($field)+).read_volatile() }
        };
    }
    // Both, since the verifier refuses a read at an offset that has been chosen.
    let (v4, v6) = (asked!(remote_ip4), asked!(remote_ip6[3]));
    let client = if setting!(ipv6) == 0 { v4 } else { v6 };
    let is_expected = asked!(protocol) == u32::from(TCP)
        && client == expected.client
        && asked!(remote_port) == expected.client_port
        && asked!(local_port) == u32::from(expected.service_port);
    is_expected.then(|| {
        LISTENERS
            .redirect_sk_lookup(context, expected.listener, 0)
            .ok()
    })?
}
