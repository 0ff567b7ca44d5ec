//! Whether mapped bytes are in memory, so that reading them cannot wait for the disk.
//!
//! `mincore` knows, but costs more than the rest of a hit. So unless memory is short, its
//! answer for a whole block is trusted for a second.

use std::ops::Range;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

use super::sigbus::page_len;

const BLOCK_LEN: usize = 256 << 10;
const SMALLEST_PAGE: usize = 4096;
const TRUST_MS: u32 = 1000;
/// Each cold look-up adds this to a debt that time pays off. More than 1,000 a second
/// means that memory is short. Fewer are only idle pages that the kernel took back.
const COLD_DEBT_MS: u64 = 1;
/// Above this debt every look-up is checked.
const WARY_DEBT_MS: u64 = 1000;
const MAX_DEBT_MS: u64 = 10_000;

pub(super) struct Residency {
    /// When each block was last seen whole in memory, on a wrapping clock.
    seen_whole: Box<[AtomicU32]>,
    debt_ends_ms: AtomicU64,
    page_len: usize,
}

impl Residency {
    pub(super) fn new(mapped_len: usize, now_ms: u64) -> Self {
        let long_ago = || AtomicU32::new((now_ms as u32).wrapping_sub(TRUST_MS));
        Self {
            seen_whole: (0..mapped_len.div_ceil(BLOCK_LEN))
                .map(|_| long_ago())
                .collect(),
            debt_ends_ms: AtomicU64::new(0),
            page_len: page_len(),
        }
    }

    /// Whether `range` of the mapping at `base` is in memory.
    pub(super) fn holds(&self, base: *const u8, range: Range<usize>, now_ms: u64) -> bool {
        let now = now_ms as u32;
        // Threads read the clock at slightly different times, so `seen_at` may be ahead of `now`.
        let within = |seen_at: &AtomicU32, ms| {
            (now.wrapping_sub(seen_at.load(Relaxed)) as i32).unsigned_abs() < ms
        };
        let debt_ms = self.debt_ends_ms.load(Relaxed).saturating_sub(now_ms);
        let wary = debt_ms > WARY_DEBT_MS;
        let resident = (range.start / BLOCK_LEN..range.end.div_ceil(BLOCK_LEN)).all(|block| {
            let whole = block * BLOCK_LEN..(block + 1) * BLOCK_LEN;
            if !wary {
                if within(&self.seen_whole[block], TRUST_MS) {
                    return true;
                }
                if self.ask(base, whole.clone()) {
                    self.seen_whole[block].store(now, Relaxed);
                    return true;
                }
            }
            self.ask(base, range.start.max(whole.start)..range.end.min(whole.end))
        });
        if !resident {
            let debt_ms = (debt_ms + COLD_DEBT_MS).min(MAX_DEBT_MS);
            self.debt_ends_ms.store(now_ms + debt_ms, Relaxed);
        }
        resident
    }

    /// Asks the kernel about a range inside one block.
    fn ask(&self, base: *const u8, range: Range<usize>) -> bool {
        let start = range.start & !(self.page_len - 1);
        let mut pages = [1_u8; BLOCK_LEN / SMALLEST_PAGE];
        // SAFETY: `pages` has a byte for each page of a block, and mincore reads no memory.
        let status = unsafe {
            libc::mincore(
                base.wrapping_add(start).cast_mut().cast(),
                range.end - start,
                pages.as_mut_ptr(),
            )
        };
        status == 0 && pages.iter().all(|page| page & 1 == 1)
    }
}
