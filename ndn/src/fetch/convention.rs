//! The three ways in which names have carried version and segment numbers.

use crate::Name;
use crate::tlv::{self, kind};

const REV2_SEGMENT: u32 = 33;
const REV2_VERSION: u32 = 35;
const SEGMENT_MARKER: u8 = 0x00;
const VERSION_MARKER: u8 = 0xFD;

/// A component's type and value.
pub(super) type Component<'a> = (u32, &'a [u8]);

/// A revision of the NDN naming conventions.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Convention {
    /// Generic components that start with a marker byte.
    Marker,
    Rev2,
    Rev3,
}

impl Convention {
    /// The convention by which `component` is a version.
    pub(super) fn of_version(component: Component<'_>) -> Option<Self> {
        match component {
            (kind::VERSION_COMPONENT, _) => Some(Self::Rev3),
            (REV2_VERSION, number) => tlv::integer(number).ok().map(|_| Self::Rev2),
            (kind::GENERIC_COMPONENT, [VERSION_MARKER, number @ ..]) => {
                tlv::integer(number).ok().map(|_| Self::Marker)
            }
            _ => None,
        }
    }

    /// The convention by which `component` is a segment, and its number.
    pub(super) fn of_segment(component: Component<'_>) -> Option<(Self, u64)> {
        let (convention, number) = match component {
            (kind::SEGMENT_COMPONENT, number) => (Self::Rev3, number),
            (REV2_SEGMENT, number) => (Self::Rev2, number),
            (kind::GENERIC_COMPONENT, [SEGMENT_MARKER, number @ ..]) => (Self::Marker, number),
            _ => return None,
        };
        Some((convention, tlv::integer(number).ok()?))
    }

    /// The number in `encoded`, if that is exactly one segment component of this convention.
    pub(super) fn segment(self, mut encoded: &[u8]) -> Option<u64> {
        let (convention, number) = Self::of_segment(tlv::take(&mut encoded).ok()?)?;
        (convention == self && encoded.is_empty()).then_some(number)
    }

    pub(super) fn segment_name(self, prefix: &Name, segment: u64) -> Name {
        let prefix = prefix.clone();
        match self {
            Self::Rev3 => prefix.with_number(kind::SEGMENT_COMPONENT, segment),
            Self::Rev2 => prefix.with_number(REV2_SEGMENT, segment),
            Self::Marker => {
                let number = &segment.to_be_bytes()[8 - tlv::integer_len(segment)..];
                let value = [&[SEGMENT_MARKER], number].concat();
                prefix.with(kind::GENERIC_COMPONENT, &value)
            }
        }
    }
}
