//! The XDP program: finds a request's name, and sends the packet to that name's node.
#![no_std]
#![no_main]
#![cfg_attr(target_arch = "bpf", feature(asm_experimental_arch))]

mod buffer;
mod frame;
mod headers;
mod hot;
mod lane;
mod maps;
mod object;
mod parse;
mod reply;
mod steer;

use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_PASS, XDP_TX};
use aya_ebpf::bindings::{TC_ACT_SHOT, TC_ACT_UNSPEC};
use aya_ebpf::helpers::{bpf_ktime_get_ns, bpf_redirect};
use aya_ebpf::macros::{classifier, xdp};
use aya_ebpf::programs::{TcContext, XdpContext};
use router_common::header::{MAGIC, kind};
use router_common::reason::{Fate, Reason};
use router_common::{hash, packet, rate};

use crate::buffer::Buffer;
use crate::maps::{State, setting};
use crate::parse::Datagram;

/// A rewritten packet: why, and the interface that it leaves by.
struct Sent(Reason, u32);

#[xdp]
#[inline(always)]
fn hashroute(context: XdpContext) -> u32 {
    let Some(mut state) = State::get() else {
        return XDP_PASS;
    };
    let outcome = if setting!(ipv6) == 0 {
        route::<false>(&context, &mut state)
    } else {
        route::<true>(&context, &mut state)
    };
    match outcome {
        Ok(Sent(reason, ifindex)) => {
            state.count(reason);
            if ifindex as usize == context.ingress_ifindex() {
                XDP_TX
            } else {
                redirect(ifindex) as u32
            }
        }
        Err(reason) => {
            state.count(reason);
            if reason.fate() == Fate::Passed {
                XDP_PASS
            } else {
                XDP_DROP
            }
        }
    }
}

#[inline(always)]
fn route<const V6: bool>(context: &XdpContext, state: &mut State) -> Result<Sent, Reason> {
    let frame = context.frame();
    let datagram = parse::datagram::<V6>(frame, state.unknown_zero)?;
    if datagram.first_byte == MAGIC {
        return reply::from_member::<V6>(context, state, &datagram);
    }
    if context.ingress_ifindex() != setting!(ifindex) as usize {
        return Err(Reason::OtherInterface);
    }
    if !state.table.allow.contains(datagram.source_address()) {
        return Err(Reason::NotAllowed);
    }
    let request = packet::request(&frame, datagram.payload)?;
    let hash = hash::of_span(&frame, request.name, setting!(seed)).ok_or(Reason::OverBound)?;
    if setting!(reply_interval_ns) != 0 && !is_within_rate(&datagram) {
        return Err(Reason::RateLimited);
    }
    let mut kind = kind::REQUEST;
    if setting!(hot_lines) != 0 {
        hot::sample(context, state, request.name, hash);
        match hot::find(frame, &datagram, &request, hash) {
            hot::Found::Answer(entry) => {
                match hot::answer::<V6>(context, state, &datagram, request.token, entry) {
                    Err(Reason::NoRoom) => kind = kind::SPREAD,
                    outcome => return outcome,
                }
            }
            hot::Found::Spread => kind = kind::SPREAD,
            hot::Found::Nothing => {}
        }
    }
    steer::to_node::<V6>(context, state, &datagram, hash, kind)
}

#[inline(always)]
fn is_within_rate(datagram: &Datagram) -> bool {
    let slot = rate::slot(datagram.source_address());
    maps::RATES.get_ptr_mut(slot as u32).is_none_or(|slot| {
        // SAFETY: the pointer is to a live map value. CPUs that race for it lose an update, which
        // lets one more request through.
        let (slot, now_ns) = unsafe { (&mut *slot, bpf_ktime_get_ns()) };
        rate::admit(slot, now_ns, setting!(reply_interval_ns))
    })
}

/// Answers the hot names that XDP could not: on veth and in generic mode a frame has almost no
/// room to grow, while a socket buffer can be reallocated.
#[classifier]
#[inline(always)]
fn hashroute_late(context: TcContext) -> i32 {
    let Some(mut state) = State::get() else {
        return TC_ACT_UNSPEC;
    };
    let outcome = if setting!(ipv6) == 0 {
        answer_late::<false>(&context, &state)
    } else {
        answer_late::<true>(&context, &state)
    };
    match outcome {
        Ok(Sent(reason, ifindex)) => {
            state.count(reason);
            redirect(ifindex) as i32
        }
        Err(Reason::SendFailed) => {
            state.count(Reason::SendFailed);
            TC_ACT_SHOT
        }
        Err(_) => TC_ACT_UNSPEC,
    }
}

/// XDP has already dropped what `allow` and the rate limit refuse.
#[inline(always)]
fn answer_late<const V6: bool>(context: &TcContext, state: &State) -> Result<Sent, Reason> {
    let frame = context.frame();
    let datagram = parse::datagram::<V6>(frame, state.unknown_zero)?;
    let request = packet::request(&frame, datagram.payload)?;
    let hash = hash::of_span(&frame, request.name, setting!(seed)).ok_or(Reason::OverBound)?;
    match hot::find(frame, &datagram, &request, hash) {
        hot::Found::Answer(entry) => {
            hot::answer::<V6>(context, state, &datagram, request.token, entry)
        }
        _ => Err(Reason::OtherTraffic),
    }
}

#[inline(always)]
fn redirect(ifindex: u32) -> i64 {
    // SAFETY: the helper takes no pointer.
    unsafe { bpf_redirect(ifindex, 0) }
}
