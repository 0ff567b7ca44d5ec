//! Decides what a packet is, and who sends it where.

use aya_ebpf::helpers::bpf_ktime_get_ns;
use router_common::header::{MAGIC, kind};
use router_common::maps::sender;
use router_common::reason::Reason;
use router_common::{hash, packet, rate, trial};

use crate::buffer::{Buffer, Sent};
use crate::frame::opaque;
use crate::headers::{member_ip, router_ip};
use crate::maps::{RATES, State, setting};
use crate::parse::{self, Destination};
use crate::{hot, reply, steer};

#[inline(always)]
pub fn packet<const GENERIC: bool, B: Buffer>(
    buffer: &B,
    state: &mut State,
) -> Result<Sent, Reason> {
    if setting!(ipv6) == 0 {
        route::<false, GENERIC, B>(buffer, state)
    } else {
        route::<true, GENERIC, B>(buffer, state)
    }
}

#[inline(always)]
fn route<const V6: bool, const GENERIC: bool, B: Buffer>(
    buffer: &B,
    state: &mut State,
) -> Result<Sent, Reason> {
    let frame = buffer.frame();
    let datagram = parse::datagram::<V6>(buffer, Destination::Router, state.unknown_zero)?;
    // A socket buffer keeps the offset at which to finish its checksum, which XDP cannot move.
    let is_partial = |to| GENERIC && datagram.is_unfinished(to);
    if datagram.first_byte == MAGIC {
        let may_send = may_send_to_clients::<B>(state, is_partial(member_ip::<V6>()));
        return reply::from_member::<V6>(buffer, state, &datagram, may_send);
    }
    if !is_client_side(buffer.ingress(), state) {
        return Err(Reason::OtherInterface);
    }
    let (source, table) = (datagram.source_address(), state.table);
    let is_trial =
        || table.members.contains(source) && trial::is_trial(&frame, datagram.payload.start);
    if !table.allow.contains(source) && !is_trial() {
        return Err(Reason::NotAllowed);
    }
    let request = packet::request(&frame, datagram.payload)?;
    let hash = hash::of_span(&frame, request.name, setting!(seed)).ok_or(Reason::OverBound)?;
    if setting!(reply_interval_ns) != 0 && !is_within_rate::<B>(rate::slot(source)) {
        return Err(Reason::RateLimited);
    }
    let mut kind = kind::REQUEST;
    if setting!(hot_lines) != 0 && state.table.client_sender != sender::PROCESS {
        // XDP has sampled what it passes.
        if !B::IS_TC {
            hot::sample(buffer, state, request.name, hash);
        }
        match hot::find(frame, datagram.payload, &request, hash) {
            hot::Found::Answer(entry) => {
                may_send_to_clients::<B>(state, is_partial(router_ip::<V6>()))?;
                match hot::answer::<V6>(buffer, state, &datagram, request.token, entry) {
                    Err(Reason::NoRoom) => kind = kind::SPREAD,
                    outcome => return outcome,
                }
            }
            hot::Found::Spread => kind = kind::SPREAD,
            hot::Found::Nothing => {}
        }
    }
    let is_partial = is_partial(router_ip::<V6>());
    steer::to_node::<V6, B>(buffer, state, &datagram, hash, kind, is_partial)
}

#[inline(always)]
pub fn is_client_side(ingress: u32, state: &State) -> bool {
    // One branch for each port. LLVM may turn `contains` into 16 flags, and the verifier of Linux 6
    // then follows every combination of them.
    let is_port = |&port: &u32| opaque!((port ^ ingress) as usize, |= const 0) == 0;
    ingress == setting!(ifindex)
        || (state.table.ports.iter().take_while(|&&port| port != 0)).any(is_port)
}

#[inline(always)]
pub fn may_send_to_clients<B: Buffer>(state: &State, must_defer: bool) -> Result<(), Reason> {
    match state.table.client_sender {
        sender::PROCESS => Err(Reason::NoNextHop),
        sender::XDP if !must_defer => Ok(()),
        _ if B::IS_TC => Ok(()),
        _ => Err(Reason::Deferred),
    }
}

/// Each program has allowances of its own, since XDP has charged for only some of what it passes.
#[inline(always)]
pub fn is_within_rate<B: Buffer>(slot: usize) -> bool {
    let slot = slot + usize::from(B::IS_TC) * rate::SLOTS;
    RATES.get_ptr_mut(slot as u32).is_none_or(|slot| {
        // SAFETY: the pointer is to a live map value. CPUs that race for it lose an update, which
        // lets one more request through.
        let (slot, now_ns) = unsafe { (&mut *slot, bpf_ktime_get_ns()) };
        rate::admit(slot, now_ns, setting!(reply_interval_ns))
    })
}
