//! The cache in the kernel: sampling names, and answering the hot ones.

use aya_ebpf::bindings::BPF_RB_NO_WAKEUP;
use aya_ebpf::helpers::bpf_ktime_get_boot_ns;
use router_common::ethernet::Mac;
use router_common::ip::{self, UDP_BYTES, Udp, datagram_overhead, ip_bytes};
use router_common::maps::{HOT_SPREAD, HotEntry, MAX_HOT_NAME_BYTES, SAMPLE_ONE_IN};
use router_common::packet::{self, MAX_TOKEN_BYTES, Request};
use router_common::reason::Reason;
use router_common::tlv::kind;
use router_common::{Span, Wire, checksum, table};

use crate::buffer::{Buffer, Sent};
use crate::frame::{Frame, opaque};
use crate::headers::{self, router_ip};
use crate::maps::{HOT_ENTRIES, HOT_INDEX, SAMPLES, State, setting};
use crate::parse::Datagram;

const WORD: usize = 8;

pub enum Found {
    Nothing,
    /// The name is hot, but cannot be answered here.
    Spread,
    Answer(&'static HotEntry),
}

/// Tells the router's process of some requests, without waking it.
#[inline(always)]
pub fn sample(buffer: &impl Buffer, state: &mut State, name: Span, hash: u64) {
    if !state.random().is_multiple_of(SAMPLE_ONE_IN) {
        return;
    }
    let Some(mut slot) = SAMPLES.reserve(0) else {
        return;
    };
    // SAFETY: the ring's memory is initialised, and any bytes are a sample.
    let sample = unsafe { slot.assume_init_mut() };
    sample.hash = hash;
    let copied = buffer.load(name.start, &mut sample.name, name.len());
    sample.name_len = copied.map_or(0, |()| name.len() as u64);
    slot.submit(BPF_RB_NO_WAKEUP.into());
}

#[inline(always)]
pub fn find(frame: Frame, datagram: Span, request: &Request, hash: u64) -> Found {
    let entry = match table::find(hash, setting!(hot_lines), |line| HOT_INDEX.get(line)) {
        Some(HOT_SPREAD) => return Found::Spread,
        Some(entry) => HOT_ENTRIES.get(entry.into()),
        None => None,
    };
    let fields = Span {
        start: request.name.end,
        end: datagram.end,
    };
    match entry {
        Some(entry)
            if !request.has_digest
                // Only a node sends Acks.
                && !request.wants_ack
                && has_name(frame, request.name, entry) == Some(true)
                && packet::has_plain_fields(&frame, fields)
                // SAFETY: the helper takes no argument.
                && unsafe { bpf_ktime_get_boot_ns() } < entry.fresh_until_ns =>
        {
            Found::Answer(entry)
        }
        _ => Found::Nothing,
    }
}

/// Compares the last word first, so that no length needs a loop over single bytes. For a short
/// name that word starts in the bytes before it, which the shift drops.
#[inline(always)]
fn has_name(frame: Frame, name: Span, entry: &HotEntry) -> Option<bool> {
    let len = name.len();
    if len != usize::from(entry.name_len) {
        return Some(false);
    }
    let sent = |at: usize| Some(u64::from_le_bytes(*frame.array(at)?));
    let held = |at: usize| Some(u64::from_le_bytes(*entry.name.array(at)?));
    let last = sent(name.end - WORD)?;
    if len < WORD {
        let unused_bits = 8 * (WORD - len);
        return Some(last >> unused_bits == held(0)? << unused_bits >> unused_bits);
    }
    let mut difference = last ^ held(opaque!(len, -= const WORD))?;
    for at in (0..MAX_HOT_NAME_BYTES).step_by(WORD) {
        if at + WORD >= len {
            break;
        }
        difference |= sent(name.start + at)? ^ held(at)?;
    }
    Some(difference == 0)
}

/// A TLV's type and length in their shortest form, and how many bytes that is: 2 or 4.
#[inline(always)]
fn element_head(kind: u32, len: usize) -> ([u8; 4], usize) {
    if len < 253 {
        ([kind as u8, len as u8, 0, 0], 2)
    } else {
        ([kind as u8, 253, (len >> 8) as u8, len as u8], 4)
    }
}

/// Turns the request into the reply. The packet is untouched if there is no room.
#[inline(always)]
pub fn answer<const V6: bool>(
    buffer: &impl Buffer,
    state: &State,
    datagram: &Datagram,
    token: Span,
    entry: &HotEntry,
) -> Result<Sent, Reason> {
    let mtu = (state.table.client_mtu as usize).min(if V6 { ip::IPV6_MTU } else { usize::MAX });
    let (start, room) = (
        datagram.payload.start,
        mtu.saturating_sub(datagram_overhead(V6)),
    );
    let (payload_len, sum) = put_data::<0>(buffer, state, start, room, token, entry)?;
    turn_around::<V6>(buffer, datagram, payload_len, sum).ok_or(Reason::SendFailed)?;
    Ok(Sent(Reason::HotHit, setting!(ifindex)))
}

/// Replaces all from `start` with the Data under the request's token, padded to `LEAST` bytes. Gives
/// its length and sum. The packet is untouched if that is over `room`, or the frame cannot grow.
#[inline(always)]
pub fn put_data<const LEAST: usize>(
    buffer: &impl Buffer,
    state: &State,
    start: usize,
    room: usize,
    token: Span,
    entry: &HotEntry,
) -> Result<(usize, u64), Reason> {
    let data_len = usize::from(entry.data_len);
    // A literal zero would become a call to `memset`, which stores a byte at a time.
    let mut token_words = [state.unknown_zero; MAX_TOKEN_BYTES / WORD];
    let token_bytes: &mut [u8; MAX_TOKEN_BYTES] = bytemuck::cast_mut(&mut token_words);
    let mut payload_len = data_len;
    if !token.is_empty() {
        (buffer.load(token.start, token_bytes, token.len())).ok_or(Reason::Malformed)?;
        payload_len += 2 + token.len() + element_head(kind::FRAGMENT, data_len).1;
        payload_len += element_head(kind::LP_PACKET, payload_len).1;
    }
    if payload_len > room {
        return Err(Reason::NoRoom);
    }
    let end = start + payload_len;
    (buffer.resize(start + payload_len.max(LEAST))).ok_or(Reason::NoTailroom)?;
    if payload_len < LEAST {
        (buffer.store(start, &[0; LEAST], LEAST)).ok_or(Reason::SendFailed)?;
    }
    let mut sum = entry.data_sum.into();
    if !token.is_empty() {
        sum = put_link_head(buffer, start, token_bytes, token.len(), entry)
            .ok_or(Reason::SendFailed)?;
    }
    (buffer.store(end - data_len, &entry.data, data_len)).ok_or(Reason::SendFailed)?;
    Ok((payload_len, sum))
}

/// Writes the `LpPacket` that echoes a token, up to the Data. Gives the whole payload's sum.
#[inline(always)]
fn put_link_head(
    buffer: &impl Buffer,
    at: usize,
    token: &[u8; MAX_TOKEN_BYTES],
    token_len: usize,
    entry: &HotEntry,
) -> Option<u64> {
    let data_len = usize::from(entry.data_len);
    let (fragment, fragment_len) = element_head(kind::FRAGMENT, data_len);
    let (link, link_len) = element_head(kind::LP_PACKET, 2 + token_len + fragment_len + data_len);
    let token_head = [kind::PIT_TOKEN as u8, token_len as u8];
    let token_at = at + link_len + 2;
    // What a short head writes too much is overwritten by what follows it.
    *buffer.frame().at(at)? = link;
    *buffer.frame().at(token_at - 2)? = token_head;
    buffer.store(token_at, token, token_len)?;
    *buffer.frame().at(token_at + token_len)? = fragment;
    let after_token = checksum::fold(checksum::bytes(&fragment) + u64::from(entry.data_sum));
    let after_token = after_token.rotate_left(8 * (token_len as u32 & 1));
    let heads = checksum::bytes(&link) + checksum::bytes(&token_head);
    Some(heads + checksum::bytes(token) + u64::from(after_token))
}

/// Addresses the frame to its sender. VLAN tags stay as they came.
#[inline(always)]
fn turn_around<const V6: bool>(
    buffer: &impl Buffer,
    datagram: &Datagram,
    payload_len: usize,
    payload_sum: u64,
) -> Option<()> {
    let len = (UDP_BYTES + payload_len) as u16;
    let from = (router_ip::<V6>(), setting!(port));
    let to = (datagram.source, datagram.source_port);
    let mut udp = Udp::new(from, to, len, payload_sum);
    let field_at = datagram.ip_at + ip_bytes(V6) + core::mem::offset_of!(Udp, checksum);
    if buffer.will_finish_checksum(field_at) {
        udp.checksum = checksum::fold(ip::pseudo_sum(from.0, to.0, len));
    }
    let frame = buffer.frame();
    let macs: &mut [Mac; 2] = frame.first()?;
    *macs = [macs[1], macs[0]];
    headers::put_datagram::<V6, ()>(frame, datagram.ip_at, [from.0, to.0], udp, ())
}
