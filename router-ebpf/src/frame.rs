//! Reading and writing a packet's bytes, with bounds checks that the verifier can follow.

use bytemuck::Pod;
use router_common::{Span, Wire, checksum};

/// The verifier wants a bound on each offset. No datagram that we read reaches this one.
const OFFSET_MASK: usize = 0x3FFF;
const CHUNK_BYTES: usize = 32;
/// The longest payload that is summed here, in chunks.
const MAX_SUMMED_CHUNKS: usize = 48;

/// A packet's bytes. Resizing the packet, or storing through a helper, ends its validity.
#[derive(Clone, Copy)]
pub struct Frame {
    pub start: usize,
    pub end: usize,
}

/// Does arithmetic that the optimiser cannot see into. It would fold bounds checks into forms that
/// the verifier refuses.
macro_rules! opaque {
    ($value:expr, $operator:tt $($operand:tt)+) => {{
        let mut value: usize = $value;
        // SAFETY: one instruction on registers.
        unsafe {
            core::arch::asm!(
                concat!("{0} ", stringify!($operator), " {1}"),
                inout(reg) value,
                $($operand)+,
                options(pure, nomem, nostack),
            );
        }
        value
    }};
}
pub(crate) use opaque;

impl Frame {
    /// The `T` at `address`, if it ends within the packet. `T` must be packed.
    #[inline(always)]
    fn checked<'a, T: Pod>(self, address: usize) -> Option<&'a mut T> {
        const { assert!(align_of::<T>() == 1) };
        let is_within = opaque!(address, += const size_of::<T>()) <= self.end;
        // SAFETY: the bytes are within the packet, which is this run's own, and any bytes are a `T`.
        is_within.then(|| unsafe { &mut *(address as *mut T) })
    }

    /// The `T` at any offset, in place.
    #[inline(always)]
    pub fn at<'a, T: Pod>(self, at: usize) -> Option<&'a mut T> {
        self.checked(opaque!(opaque!(at, &= const OFFSET_MASK), += in(reg) self.start))
    }

    /// The `T` that starts the frame, in place.
    #[inline(always)]
    pub fn first<'a, T: Pod>(self) -> Option<&'a mut T> {
        self.checked(self.start)
    }

    /// The Internet checksum's sum over `span`, unless it is too long.
    #[inline(always)]
    pub fn sum(self, span: Span) -> Option<u64> {
        let (mut at, mut sum) = (span.start, 0);
        for _ in 0..MAX_SUMMED_CHUNKS {
            if at + CHUNK_BYTES > span.end {
                return self.add_tail(sum, at, span.len());
            }
            sum += checksum::bytes(self.array::<CHUNK_BYTES>(at)?);
            at += CHUNK_BYTES;
        }
        None
    }

    #[inline(always)]
    fn add_tail(self, mut sum: u64, mut at: usize, len: usize) -> Option<u64> {
        macro_rules! pieces {
            ($($bytes:literal)*) => {$(
                if len & $bytes != 0 {
                    sum += checksum::bytes(self.array::<$bytes>(at)?);
                    at += $bytes;
                }
            )*};
        }
        pieces!(16 8 4 2);
        if len & 1 != 0 {
            sum += checksum::bytes(self.array::<1>(at)?);
        }
        Some(sum)
    }
}

impl Wire for Frame {
    const LOOP_BOUND: usize = 32;

    #[inline(always)]
    fn array<const N: usize>(&self, at: usize) -> Option<&[u8; N]> {
        self.at(at).map(|bytes| &*bytes)
    }
}
