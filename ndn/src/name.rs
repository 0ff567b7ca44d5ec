//! Names, kept as the encoded bytes of their components, and their URI form.
//!
//! Numbers have one valid encoding, so one name is a prefix of another exactly when its bytes are.

use std::fmt::{self, Write};
use std::str::FromStr;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};
use router_common::packet::{DIGEST_COMPONENT_BYTES, ends_in_digest};
use router_common::{Span, hash};

use crate::tlv::{self, kind};
use crate::{MAX_PACKET_BYTES, Malformed};

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'.')
    .remove(b'_')
    .remove(b'~');
const NUMBERED: [(&str, u32); 5] = [
    ("seg", kind::SEGMENT_COMPONENT),
    ("off", 52),
    ("v", kind::VERSION_COMPONENT),
    ("t", 56),
    ("seq", 58),
];
const DIGESTS: [(&str, u32); 2] = [
    ("sha256digest", kind::IMPLICIT_DIGEST),
    ("params-sha256", kind::PARAMETERS_DIGEST),
];

/// An NDN name.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Name(Vec<u8>);

/// Text that is not an NDN name.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{text:?} is not an NDN name: {cause}")]
pub struct NameError {
    text: String,
    cause: &'static str,
}

impl Name {
    /// The name with these encoded components.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Malformed> {
        validate(bytes).map(|()| Self(bytes.to_vec()))
    }

    /// The encoded components.
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    /// The steering hash, which leaves out a trailing implicit digest.
    pub fn steering_hash(&self, seed: u64) -> u64 {
        hash::of_bytes(split_digest(&self.0).0, seed)
    }

    /// This name and one more component.
    #[must_use]
    pub fn with(mut self, kind: u32, value: &[u8]) -> Self {
        tlv::put(&mut self.0, kind, value);
        self
    }

    /// This name and a component that holds a number, such as a version or segment.
    #[must_use]
    pub fn with_number(mut self, kind: u32, number: u64) -> Self {
        tlv::put_integer(&mut self.0, kind, number);
        self
    }

    fn push_text(&mut self, text: &str) -> Result<(), &'static str> {
        let (kind, text) = match text.split_once('=') {
            None => (kind::GENERIC_COMPONENT, text),
            Some((label, rest)) => {
                if let Some(&(_, kind)) = NUMBERED.iter().find(|(known, _)| *known == label) {
                    let number = rest
                        .parse()
                        .map_err(|_| "a number must follow seg=, off=, v=, t= or seq=")?;
                    tlv::put_integer(&mut self.0, kind, number);
                    return Ok(());
                }
                if let Some(&(_, kind)) = DIGESTS.iter().find(|(known, _)| *known == label) {
                    tlv::put(
                        &mut self.0,
                        kind,
                        &parse_digest(rest).ok_or("a digest is 64 hex digits")?,
                    );
                    return Ok(());
                }
                let kind = label.parse::<u16>().ok().filter(|&kind| kind > 0);
                (
                    kind.ok_or("the text before = is no component type; write a plain = as %3D")?
                        .into(),
                    rest,
                )
            }
        };
        let mut value: Vec<u8> = percent_decode_str(text).collect();
        if value.iter().all(|&byte| byte == b'.') {
            value.truncate(
                value
                    .len()
                    .checked_sub(3)
                    .ok_or("a component of only dots needs three more dots")?,
            );
        }
        tlv::put(&mut self.0, kind, &value);
        Ok(())
    }
}

fn parse_digest(hex: &str) -> Option<Vec<u8>> {
    let valid = hex.len() == 64 && hex.bytes().all(|digit| digit.is_ascii_hexdigit());
    valid.then_some(())?;
    (0..32)
        .map(|index| u8::from_str_radix(&hex[2 * index..][..2], 16).ok())
        .collect()
}

impl FromStr for Name {
    type Err = NameError;

    fn from_str(text: &str) -> Result<Self, NameError> {
        let error = |cause| NameError {
            text: text.chars().take(200).collect(),
            cause,
        };
        let path = text.strip_prefix("ndn:").unwrap_or(text);
        let path = path
            .strip_prefix('/')
            .ok_or_else(|| error("it must start with /"))?;
        let mut name = Self(Vec::with_capacity(path.len() + 4));
        for component in path.split('/').filter(|component| !component.is_empty()) {
            name.push_text(component).map_err(error)?;
        }
        if name.0.len() > MAX_PACKET_BYTES {
            return Err(error("it is longer than a packet"));
        }
        validate(&name.0).map_err(|_| error("a digest component holds 32 bytes"))?;
        Ok(name)
    }
}

impl fmt::Display for Name {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.0.is_empty() {
            return out.write_char('/');
        }
        components(&self.0).try_for_each(|(kind, value)| write_component(out, kind, value))
    }
}

fn write_component(out: &mut fmt::Formatter<'_>, kind: u32, value: &[u8]) -> fmt::Result {
    out.write_char('/')?;
    let label = |labels: &[(&'static str, u32)]| {
        labels
            .iter()
            .find(|known| known.1 == kind)
            .map(|known| known.0)
    };
    let shortest = tlv::integer(value)
        .ok()
        .filter(|&number| tlv::integer_len(number) == value.len());
    if let (Some(label), Some(number)) = (label(&NUMBERED), shortest) {
        return write!(out, "{label}={number}");
    }
    if let Some(label) = label(&DIGESTS) {
        write!(out, "{label}=")?;
        return value.iter().try_for_each(|byte| write!(out, "{byte:02x}"));
    }
    if kind != kind::GENERIC_COMPONENT {
        write!(out, "{kind}=")?;
    }
    if value.iter().all(|&byte| byte == b'.') {
        out.write_str("...")?;
    }
    write!(out, "{}", percent_encode(value, ESCAPED))
}

/// The type and value of each component of an encoded name.
pub fn components(name: &[u8]) -> impl Iterator<Item = (u32, &[u8])> {
    tlv::elements(name)
}

/// Every prefix of an encoded name, from the empty one to the whole name.
pub fn prefixes(name: &[u8]) -> impl Iterator<Item = &[u8]> {
    let ends = components(name).scan(0, |end, (kind, value)| {
        *end += tlv::size(kind, value.len());
        Some(*end)
    });
    std::iter::once(0).chain(ends).map(|end| &name[..end])
}

/// An encoded name without its trailing implicit digest, and that digest.
pub fn split_digest(name: &[u8]) -> (&[u8], Option<&[u8; 32]>) {
    if ends_in_digest(
        name,
        Span {
            start: 0,
            end: name.len(),
        },
    ) == Ok(true)
    {
        (
            &name[..name.len() - DIGEST_COMPONENT_BYTES],
            name.last_chunk(),
        )
    } else {
        (name, None)
    }
}

/// Whether the name is under `/localhost`, which must never cross a network.
pub fn is_localhost(name: &[u8]) -> bool {
    name.starts_with(b"\x08\x09localhost")
}

/// Whether the name is under `/localhop`, which may cross one link and no more.
pub fn is_localhop(name: &[u8]) -> bool {
    name.starts_with(b"\x08\x08localhop")
}

pub(crate) fn validate(name: &[u8]) -> Result<(), Malformed> {
    count_parameters_digests(name).map(drop)
}

/// Validates the name on the same walk.
pub(crate) fn count_parameters_digests(mut name: &[u8]) -> Result<usize, Malformed> {
    let mut count = 0;
    while !name.is_empty() {
        match tlv::take(&mut name)? {
            (kind::IMPLICIT_DIGEST | kind::PARAMETERS_DIGEST, value) if value.len() != 32 => {
                return Err(Malformed);
            }
            (kind::PARAMETERS_DIGEST, _) => count += 1,
            (1..=0xFFFF, _) => {}
            _ => return Err(Malformed),
        }
    }
    Ok(count)
}

/// Takes the Name element that starts a packet's value.
pub(crate) fn take<'a>(bytes: &mut &'a [u8]) -> Result<&'a [u8], Malformed> {
    match tlv::take(bytes)? {
        (kind::NAME, name) => validate(name).map(|()| name),
        _ => Err(Malformed),
    }
}
