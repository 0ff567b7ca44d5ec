//! Finds the name in a client's datagram, reading no more than steering needs.

use crate::reason::Reason;
use crate::tlv::{self, Element, kind};
use crate::{Span, Wire};

/// The largest NDN packet.
pub const MAX_PACKET_BYTES: usize = 8800;
/// The longest `PitToken`.
pub const MAX_TOKEN_BYTES: usize = 32;
/// An implicit digest component: type, length and a SHA-256.
pub const DIGEST_COMPONENT_BYTES: usize = 34;

/// Where the parts of a request lie in its datagram.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request {
    /// The name's components, less a trailing implicit digest: the bytes that are hashed.
    pub name: Span,
    /// Whether an implicit digest followed `name`.
    pub has_digest: bool,
    /// The `PitToken`, empty if there is none.
    pub token: Span,
    /// Whether it has a `TxSequence`, which asks for an Ack.
    pub wants_ack: bool,
}

/// Parses the UDP payload at `datagram`, which is a bare Interest or one in an `LpPacket`.
#[inline(always)]
pub fn request<W: Wire + ?Sized>(wire: &W, datagram: Span) -> Result<Request, Reason> {
    let mut outer = tlv::element(wire, datagram.start, datagram.end).ok_or(Reason::Malformed)?;
    if outer.value.end != datagram.end {
        return Err(Reason::TrailingBytes);
    }
    let (mut token, mut wants_ack) = (Span::default(), false);
    if outer.kind == kind::LP_PACKET {
        (outer, token, wants_ack) = unwrap_link(wire, outer.value)?;
    }
    match outer.kind {
        kind::INTEREST => {}
        kind::DATA => return Err(Reason::NotARequest),
        _ => return Err(Reason::Malformed),
    }
    let name = tlv::element(wire, outer.value.start, outer.value.end).ok_or(Reason::Malformed)?;
    if name.kind != kind::NAME || name.value.is_empty() {
        return Err(Reason::Malformed);
    }
    let has_digest = ends_in_digest(wire, name.value)?;
    let mut name = name.value;
    if has_digest {
        name.end -= DIGEST_COMPONENT_BYTES;
    }
    Ok(Request {
        name,
        has_digest,
        token,
        wants_ack,
    })
}

/// The network packet inside an `LpPacket`, its `PitToken`, and whether it has a `TxSequence`.
#[inline(always)]
fn unwrap_link<W: Wire + ?Sized>(wire: &W, link: Span) -> Result<(Element, Span, bool), Reason> {
    let mut at = link.start;
    let (mut token, mut wants_ack) = (Span::default(), false);
    for _ in 0..W::LOOP_BOUND / 4 {
        if at == link.end {
            return Err(Reason::Idle);
        }
        let Element { kind, value } = tlv::element(wire, at, link.end).ok_or(Reason::Malformed)?;
        match kind {
            kind::FRAGMENT => {
                let inner = tlv::element(wire, value.start, value.end).ok_or(Reason::Malformed)?;
                return if inner.value.end == link.end {
                    Ok((inner, token, wants_ack))
                } else {
                    Err(Reason::Malformed)
                };
            }
            kind::PIT_TOKEN if (1..=MAX_TOKEN_BYTES).contains(&value.len()) => token = value,
            kind::FRAG_INDEX | kind::FRAG_COUNT => return Err(Reason::LinkFragment),
            kind::NACK => return Err(Reason::NotARequest),
            kind::TX_SEQUENCE => wants_ack = true,
            kind::SEQUENCE | kind::HOP_COUNT => {}
            other if tlv::is_ignorable_link_header(other) => {}
            _ => return Err(Reason::Malformed),
        }
        at = value.end;
    }
    Err(Reason::OverBound)
}

/// Whether the last component of `name` is an implicit digest.
#[inline(always)]
pub fn ends_in_digest<W: Wire + ?Sized>(wire: &W, name: Span) -> Result<bool, Reason> {
    if name.len() < DIGEST_COMPONENT_BYTES {
        return Ok(false);
    }
    let last = name.end - DIGEST_COMPONENT_BYTES;
    if u16::from_le_bytes(*wire.array(last).ok_or(Reason::Malformed)?)
        != u16::from_le_bytes([1, 32])
    {
        return Ok(false);
    }
    // Those two bytes may lie inside another component, and only a walk can tell.
    let mut at = name.start;
    for _ in 0..W::LOOP_BOUND {
        if at >= last {
            return Ok(at == last);
        }
        at = tlv::element(wire, at, name.end)
            .ok_or(Reason::Malformed)?
            .value
            .end;
    }
    Err(Reason::OverBound)
}

/// Whether the elements after the name leave nothing for a node to judge, so that fresh Data of
/// exactly that name is a right answer.
#[inline(always)]
pub fn has_plain_fields<W: Wire + ?Sized>(wire: &W, fields: Span) -> bool {
    const ORDER: [u32; 5] = [
        kind::CAN_BE_PREFIX,
        kind::MUST_BE_FRESH,
        kind::NONCE,
        kind::INTEREST_LIFETIME,
        kind::HOP_LIMIT,
    ];
    let mut at = fields.start;
    for expected in ORDER {
        if at >= fields.end {
            break;
        }
        let Some(&[kind, len]) = wire.array(at) else {
            return false;
        };
        if u32::from(kind) != expected {
            continue;
        }
        let valid = match expected {
            kind::NONCE => len == 4,
            kind::INTEREST_LIFETIME => matches!(len, 1 | 2 | 4 | 8),
            kind::HOP_LIMIT => len == 1 && wire.byte(at + 2).is_some_and(|hops| hops > 0),
            _ => len == 0,
        };
        if !valid {
            return false;
        }
        at += 2 + usize::from(len);
    }
    at == fields.end
}
