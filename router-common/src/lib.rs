//! Name parsing, hashing, the steering header and map layouts.
//!
//! The XDP program, the slow path, the nodes and `which` all run this code, so they cannot
//! disagree. In what XDP runs, every loop has a constant bound and nothing panics, as the
//! kernel's verifier demands.
#![no_std]
// A BPF function takes at most five arguments and no packet bounds survive a call.
#![allow(clippy::inline_always)]

pub mod audit;
pub mod checksum;
pub mod envelope;
pub mod ethernet;
pub mod hash;
pub mod header;
pub mod ip;
pub mod maps;
pub mod ndn_ethernet;
pub mod packet;
pub mod ranges;
pub mod rate;
pub mod reason;
pub mod table;
pub mod tcp;
pub mod tlv;
pub mod trial;
pub mod tunnel;

/// Bytes that are read with a bounds check each time: a slice, or a packet in the kernel.
pub trait Wire {
    /// The most iterations that a loop over these bytes may take before it gives up.
    const LOOP_BOUND: usize;

    /// The `N` bytes at `at`, if they are all there.
    fn array<const N: usize>(&self, at: usize) -> Option<&[u8; N]>;

    /// The byte at `at`.
    #[inline(always)]
    fn byte(&self, at: usize) -> Option<u8> {
        self.array::<1>(at).map(|bytes| bytes[0])
    }
}

impl Wire for [u8] {
    const LOOP_BOUND: usize = usize::MAX;

    #[inline(always)]
    fn array<const N: usize>(&self, at: usize) -> Option<&[u8; N]> {
        self.get(at..)?.first_chunk()
    }
}

/// A run of bytes within a [`Wire`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Span {
    /// The offset of the first byte.
    pub start: usize,
    /// The offset after the last byte.
    pub end: usize,
}

impl Span {
    /// The number of bytes.
    #[inline(always)]
    pub fn len(self) -> usize {
        self.end.wrapping_sub(self.start)
    }

    /// Whether there are no bytes.
    #[inline(always)]
    pub fn is_empty(self) -> bool {
        self.start == self.end
    }

    /// These bytes of the slice that the span was parsed from.
    #[inline(always)]
    pub fn of(self, bytes: &[u8]) -> &[u8] {
        bytes.get(self.start..self.end).unwrap_or_default()
    }
}
