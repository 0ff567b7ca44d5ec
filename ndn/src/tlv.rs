//! Reading and writing TLV elements in slices.

pub(crate) use router_common::tlv::kind;
use router_common::{Span, tlv};

use crate::Malformed;

/// Takes the first element off `bytes`, giving its type and value.
pub(crate) fn take<'a>(bytes: &mut &'a [u8]) -> Result<(u32, &'a [u8]), Malformed> {
    let element = tlv::element(*bytes, 0, bytes.len()).ok_or(Malformed)?;
    let value = element.value.of(bytes);
    *bytes = &bytes[element.value.end..];
    Ok((element.kind, value))
}

/// The type and value of each element, up to the first that is malformed.
pub(crate) fn elements(mut bytes: &[u8]) -> impl Iterator<Item = (u32, &[u8])> {
    std::iter::from_fn(move || take(&mut bytes).ok())
}

/// The value of `bytes`, which must be exactly one element of type `expected`.
pub(crate) fn only(mut bytes: &[u8], expected: u32) -> Result<&[u8], Malformed> {
    let (kind, value) = take(&mut bytes)?;
    if kind == expected && bytes.is_empty() {
        Ok(value)
    } else {
        Err(Malformed)
    }
}

/// Visits the elements that come in `order`, each with the number of bytes that follow it. Unknown
/// or misplaced elements are skipped unless they are critical.
pub(crate) fn ordered<'a>(
    mut bytes: &'a [u8],
    mut order: &[u32],
    mut visit: impl FnMut(u32, &'a [u8], usize) -> Result<(), Malformed>,
) -> Result<(), Malformed> {
    while !bytes.is_empty() {
        let (kind, value) = take(&mut bytes)?;
        if let Some(position) = order.iter().position(|&known| known == kind) {
            order = &order[position + 1..];
            visit(kind, value, bytes.len())?;
        } else if tlv::is_critical(kind) {
            return Err(Malformed);
        }
    }
    Ok(())
}

pub(crate) fn integer(value: &[u8]) -> Result<u64, Malformed> {
    tlv::integer(
        value,
        Span {
            start: 0,
            end: value.len(),
        },
    )
    .ok_or(Malformed)
}

fn put_number(out: &mut Vec<u8>, number: u32) {
    match number {
        0..253 => out.push(number as u8),
        253..=0xFFFF => out.extend([253, (number >> 8) as u8, number as u8]),
        _ => {
            out.push(254);
            out.extend(number.to_be_bytes());
        }
    }
}

/// Writes an element's type and length.
pub(crate) fn put_head(out: &mut Vec<u8>, kind: u32, len: usize) {
    put_number(out, kind);
    put_number(out, len as u32);
}

pub(crate) fn put(out: &mut Vec<u8>, kind: u32, value: &[u8]) {
    put_head(out, kind, value.len());
    out.extend_from_slice(value);
}

pub(crate) fn integer_len(value: u64) -> usize {
    match value {
        0..=0xFF => 1,
        0x100..=0xFFFF => 2,
        0x1_0000..=0xFFFF_FFFF => 4,
        _ => 8,
    }
}

pub(crate) fn put_integer(out: &mut Vec<u8>, kind: u32, value: u64) {
    put(out, kind, &value.to_be_bytes()[8 - integer_len(value)..]);
}

/// The size of an element with a value of `len` bytes.
pub(crate) fn size(kind: u32, len: usize) -> usize {
    let number_size = |number| match number {
        0..253 => 1,
        253..=0xFFFF => 3,
        _ => 5,
    };
    number_size(kind as usize) + number_size(len) + len
}

pub(crate) fn wrap(kind: u32, value: &[u8]) -> Vec<u8> {
    let mut out = Vec::with_capacity(size(kind, value.len()));
    put(&mut out, kind, value);
    out
}
