//! NDN's type-length-value encoding (packet format 0.3 and NDNLPv2).

use crate::{Span, Wire};

/// TLV type numbers, named as in the specifications.
#[allow(missing_docs)]
pub mod kind {
    pub const IMPLICIT_DIGEST: u32 = 1;
    pub const PARAMETERS_DIGEST: u32 = 2;
    pub const INTEREST: u32 = 5;
    pub const DATA: u32 = 6;
    pub const NAME: u32 = 7;
    pub const GENERIC_COMPONENT: u32 = 8;
    pub const NONCE: u32 = 10;
    pub const INTEREST_LIFETIME: u32 = 12;
    pub const MUST_BE_FRESH: u32 = 18;
    pub const META_INFO: u32 = 20;
    pub const CONTENT: u32 = 21;
    pub const SIGNATURE_INFO: u32 = 22;
    pub const SIGNATURE_VALUE: u32 = 23;
    pub const CONTENT_TYPE: u32 = 24;
    pub const FRESHNESS_PERIOD: u32 = 25;
    pub const FINAL_BLOCK_ID: u32 = 26;
    pub const SIGNATURE_TYPE: u32 = 27;
    pub const FORWARDING_HINT: u32 = 30;
    pub const KEYWORD_COMPONENT: u32 = 32;
    pub const CAN_BE_PREFIX: u32 = 33;
    pub const HOP_LIMIT: u32 = 34;
    pub const APPLICATION_PARAMETERS: u32 = 36;
    pub const INTEREST_SIGNATURE_INFO: u32 = 44;
    pub const INTEREST_SIGNATURE_VALUE: u32 = 46;
    pub const SEGMENT_COMPONENT: u32 = 50;
    pub const VERSION_COMPONENT: u32 = 54;
    pub const FRAGMENT: u32 = 80;
    pub const SEQUENCE: u32 = 81;
    pub const FRAG_INDEX: u32 = 82;
    pub const FRAG_COUNT: u32 = 83;
    pub const HOP_COUNT: u32 = 84;
    pub const PIT_TOKEN: u32 = 98;
    pub const LP_PACKET: u32 = 100;
    pub const NACK: u32 = 800;
    pub const NACK_REASON: u32 = 801;
    pub const CACHE_POLICY: u32 = 820;
    pub const CACHE_POLICY_TYPE: u32 = 821;
    pub const CONGESTION_MARK: u32 = 832;
    pub const ACK: u32 = 836;
    pub const TX_SEQUENCE: u32 = 840;
}

/// One element: its type, and where its value lies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Element {
    /// The TLV type.
    pub kind: u32,
    /// The value's bytes.
    pub value: Span,
}

/// The element at `at`, if it ends by `end` and both its numbers are in their shortest form.
#[inline(always)]
pub fn element<W: Wire + ?Sized>(wire: &W, at: usize, end: usize) -> Option<Element> {
    let &[first, second] = wire.array(at)?;
    let (kind, len, start) = if first < 253 && second < 253 {
        (u32::from(first), u32::from(second), at + 2)
    } else {
        let (kind, at) = number(wire, at)?;
        let (len, start) = number(wire, at)?;
        (kind, len, start)
    };
    let value = Span {
        start,
        end: start + len as usize,
    };
    (value.end <= end).then_some(Element { kind, value })
}

/// A variable-size number and the offset after it. No valid type or length needs the 9-byte form.
#[inline(always)]
fn number<W: Wire + ?Sized>(wire: &W, at: usize) -> Option<(u32, usize)> {
    match wire.byte(at)? {
        253 => {
            let value = u32::from(u16::from_be_bytes(*wire.array(at + 1)?));
            (value >= 253).then_some((value, at + 3))
        }
        254 => {
            let value = u32::from_be_bytes(*wire.array(at + 1)?);
            (value > 0xFFFF).then_some((value, at + 5))
        }
        255 => None,
        small => Some((u32::from(small), at + 1)),
    }
}

/// A `NonNegativeInteger`: 1, 2, 4 or 8 bytes.
#[inline(always)]
pub fn integer<W: Wire + ?Sized>(wire: &W, value: Span) -> Option<u64> {
    Some(match value.len() {
        1 => u64::from(wire.byte(value.start)?),
        2 => u64::from(u16::from_be_bytes(*wire.array(value.start)?)),
        4 => u64::from(u32::from_be_bytes(*wire.array(value.start)?)),
        8 => u64::from_be_bytes(*wire.array(value.start)?),
        _ => return None,
    })
}

/// Whether a packet with an unknown or misplaced element of this type must be dropped.
#[inline(always)]
pub fn is_critical(kind: u32) -> bool {
    kind <= 31 || kind & 1 == 1
}

/// Whether an unknown link-layer header of this type may be skipped.
#[inline(always)]
pub fn is_ignorable_link_header(kind: u32) -> bool {
    (800..=959).contains(&kind) && kind.is_multiple_of(4)
}
