//! The kernel's programs. A router's send each request to its name's node and each TCP segment to its
//! connection's. A node's take them in.
#![no_std]
#![no_main]
#![cfg_attr(target_arch = "bpf", feature(asm_experimental_arch))]

mod buffer;
mod ethernet_reply;
mod ethernet_request;
mod frame;
mod headers;
mod hot;
mod maps;
mod object;
mod parse;
mod reply;
mod route;
mod socket_buffer;
mod sockets;
mod spill;
mod steer;
mod tcp;
mod tunnel;
mod xsk;

use aya_ebpf::bindings::sk_action::SK_PASS;
use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_PASS, XDP_TX};
use aya_ebpf::bindings::{TC_ACT_SHOT, TC_ACT_UNSPEC};
use aya_ebpf::helpers::bpf_redirect;
use aya_ebpf::macros::{classifier, sk_lookup, xdp};
use aya_ebpf::programs::{SkLookupContext, TcContext, XdpContext};
use router_common::maps::LOOPBACK;
use router_common::reason::{Fate, Reason};

use crate::buffer::Sent;
use crate::maps::{State, setting};

/// In a driver, which may spread a jumbo frame over several buffers.
#[xdp(frags)]
#[inline(always)]
fn hashroute(context: XdpContext) -> u32 {
    run_xdp::<false>(&context)
}

/// In generic mode, on socket buffers.
#[xdp]
#[inline(always)]
fn hashroute_generic(context: XdpContext) -> u32 {
    run_xdp::<true>(&context)
}

#[inline(always)]
fn run_xdp<const GENERIC: bool>(context: &XdpContext) -> u32 {
    let Some(mut state) = State::get() else {
        return XDP_PASS;
    };
    match route::packet::<GENERIC, _>(context, &mut state) {
        Ok(sent) => send(context, &mut state, sent),
        Err(Reason::OtherTraffic)
            if setting!(xsk_port) != 0
                && let Some(is_probe) = xsk::sort(context) =>
        {
            state.count(Reason::AfXdp);
            xsk::redirect(context, is_probe)
        }
        Err(Reason::OtherTraffic) if setting!(ndn_ethernet) != 0 => {
            from_ethernet::<GENERIC>(context)
        }
        Err(Reason::OtherTraffic) if steers_tcp() => from_tcp::<GENERIC>(context),
        Err(Reason::MemberMessage) if setting!(ndn_ethernet) != 0 => {
            to_ethernet::<GENERIC>(context)
        }
        Err(reason) => pass_or_drop(&mut state, reason),
    }
}

#[inline(always)]
fn steers_tcp() -> bool {
    setting!(http.port) != 0 || setting!(https.port) != 0
}

/// Plain Ethernet has only what UDP's code has turned down, and starts afresh, so that it takes
/// neither time nor registers from that.
#[inline(always)]
fn from_ethernet<const GENERIC: bool>(context: &XdpContext) -> u32 {
    let Some(mut state) = State::get() else {
        return XDP_PASS;
    };
    match ethernet_request::route(context, &mut state) {
        Ok(sent) => send(context, &mut state, sent),
        Err(Reason::OtherTraffic) if steers_tcp() => from_tcp::<GENERIC>(context),
        Err(reason) => pass_or_drop(&mut state, reason),
    }
}

/// The same for TCP. It comes last, or the verifier would go through the hashing of names again for
/// each way in which a packet is not TCP.
#[inline(always)]
fn from_tcp<const GENERIC: bool>(context: &XdpContext) -> u32 {
    let Some(mut state) = State::get() else {
        return XDP_PASS;
    };
    match tcp::route::<GENERIC, _>(context, &mut state) {
        Ok(sent) => send(context, &mut state, sent),
        Err(reason) => pass_or_drop(&mut state, reason),
    }
}

#[inline(always)]
fn to_ethernet<const GENERIC: bool>(context: &XdpContext) -> u32 {
    let Some(mut state) = State::get() else {
        return XDP_PASS;
    };
    let outcome = if setting!(ipv6) == 0 {
        ethernet_reply::unwrap::<false, GENERIC>(context, &state)
    } else {
        ethernet_reply::unwrap::<true, GENERIC>(context, &state)
    };
    match outcome {
        Ok(sent) => send(context, &mut state, sent),
        Err(reason) => pass_or_drop(&mut state, reason),
    }
}

#[inline(always)]
fn send(context: &XdpContext, state: &mut State, Sent(reason, exit): Sent) -> u32 {
    state.count(reason);
    if exit as usize == context.ingress_ifindex() {
        XDP_TX
    } else if exit == xsk::EXIT {
        xsk::redirect(context, false)
    } else {
        redirect(exit) as u32
    }
}

#[inline(always)]
fn pass_or_drop(state: &mut State, reason: Reason) -> u32 {
    state.count(reason);
    if reason.fate() == Fate::Passed {
        XDP_PASS
    } else {
        XDP_DROP
    }
}

/// Takes on what XDP has passed. A socket buffer can be reallocated, shows the tag and the unfinished
/// checksum that it carries, and can leave by any interface or for a socket of this machine. This is
/// the traffic-control (tc) program.
#[classifier]
#[inline(always)]
fn hashroute_late(context: TcContext) -> i32 {
    if steers_tcp() {
        let action = late_from_tcp(TcContext::new(context.skb.skb));
        if action != TC_ACT_UNSPEC {
            return action;
        }
    }
    late_from_ndn(context)
}

/// Each protocol has a function of its own. In one, LLVM shares stack slots in ways that the verifier
/// of Linux 6 refuses, and one within the other would pass the 512 bytes of stack.
#[inline(never)]
fn late_from_ndn(context: TcContext) -> i32 {
    let Some(mut state) = socket_buffer::pull_if_ours(&context).and_then(|()| State::get()) else {
        let may_be_hot = setting!(ndn_ethernet) != 0 && setting!(hot_lines) != 0;
        return if may_be_hot {
            late_from_ethernet(&context)
        } else {
            TC_ACT_UNSPEC
        };
    };
    match route::packet::<false, _>(&context, &mut state) {
        Ok(sent) => send_late(&mut state, sent),
        Err(reason) => pass_or_drop_late(&mut state, reason),
    }
}

#[inline(never)]
fn late_from_tcp(context: TcContext) -> i32 {
    let context = &context;
    let Some(mut state) = socket_buffer::pull_headers(context).and_then(|()| State::get()) else {
        return TC_ACT_UNSPEC;
    };
    match tcp::route::<false, _>(context, &mut state) {
        Ok(sent) => send_late(&mut state, sent),
        Err(reason) => pass_or_drop_late(&mut state, reason),
    }
}

#[inline(always)]
fn late_from_ethernet(context: &TcContext) -> i32 {
    let Some(mut state) = socket_buffer::pull_if_ndn(context).and_then(|()| State::get()) else {
        return TC_ACT_UNSPEC;
    };
    match ethernet_request::route(context, &mut state) {
        Ok(sent) => send_late(&mut state, sent),
        Err(reason) => pass_or_drop_late(&mut state, reason),
    }
}

#[inline(always)]
fn send_late(state: &mut State, Sent(reason, exit): Sent) -> i32 {
    state.count(reason);
    if exit == LOOPBACK {
        socket_buffer::to_loopback()
    } else {
        redirect(exit) as i32
    }
}

/// What it passes, XDP has counted.
#[inline(always)]
fn pass_or_drop_late(state: &mut State, reason: Reason) -> i32 {
    if matches!(
        reason,
        Reason::SendFailed | Reason::RateLimited | Reason::TcpSlowPath
    ) {
        state.count(reason);
        TC_ACT_SHOT
    } else {
        TC_ACT_UNSPEC
    }
}

/// A node's own program, where no router has one.
#[xdp(frags)]
#[inline(always)]
fn hashroute_lane(context: XdpContext) -> u32 {
    xsk::sort(&context).map_or(XDP_PASS, |is_probe| xsk::redirect(&context, is_probe))
}

/// A node's end of the tunnel, on loopback and on each interface that leads to members.
#[classifier]
#[inline(always)]
fn hashroute_tunnel(context: TcContext) -> i32 {
    tunnel::receive(&context)
}

#[sk_lookup]
#[inline(always)]
fn hashroute_accept(context: SkLookupContext) -> u32 {
    tunnel::pick_listener(&context);
    SK_PASS
}

#[inline(always)]
fn redirect(ifindex: u32) -> i64 {
    // SAFETY: the helper takes no pointer.
    unsafe { bpf_redirect(ifindex, 0) }
}
