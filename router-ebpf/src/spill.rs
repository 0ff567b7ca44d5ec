//! Gives the process a copy of a TCP segment, which the network stack must not have.

use router_common::reason::Reason;
use router_common::tunnel::Spilt;

use crate::buffer::Buffer;
use crate::maps::SPILT;

#[repr(C)]
struct Record<const N: usize> {
    spilt: Spilt,
    bytes: [u8; N],
}

/// Copies `len` bytes from `at`, and says what became of them. The packet is to be dropped.
#[inline(always)]
pub fn packet(buffer: &impl Buffer, at: usize, len: usize, is_open: bool) -> Reason {
    // A record's size must be a constant, and most are acknowledgements.
    let copied = match len {
        ..=192 => copy::<192>(buffer, at, len, is_open),
        193..=2048 => copy::<2048>(buffer, at, len, is_open),
        _ => copy::<{ 1 << 16 }>(buffer, at, len, is_open),
    };
    copied.map_or(Reason::SendFailed, |()| Reason::TcpSlowPath)
}

#[inline(always)]
fn copy<const N: usize>(buffer: &impl Buffer, at: usize, len: usize, is_open: bool) -> Option<()> {
    let mut entry = SPILT.reserve_untyped::<Record<N>>(0)?;
    // SAFETY: the entry is this run's own, and whatever bytes the ring holds there are a record.
    let record = unsafe { entry.assume_init_mut() };
    record.spilt = Spilt {
        len: len as u32,
        is_open: is_open.into(),
    };
    let loaded = buffer.load(at, &mut record.bytes, len);
    if loaded.is_some() {
        entry.submit(0);
    } else {
        entry.discard(0);
    }
    loaded
}
