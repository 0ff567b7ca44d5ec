//! A set of addresses as sorted ranges, searched with no call into the kernel.

use bytemuck::{Pod, Zeroable};

/// The most ranges in a set.
pub const MAX_RANGES: usize = 2048;

/// An IPv6 or IPv4-mapped address as a number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Address {
    /// The upper 64 bits.
    pub high: u64,
    /// The lower 64 bits.
    pub low: u64,
}

impl Address {
    /// The address with these bytes.
    #[inline(always)]
    pub fn new(bytes: [u8; 16]) -> Self {
        Self::of_words(crate::ip::words(bytes))
    }

    /// The address with these words.
    #[inline(always)]
    pub fn of_words([high, low]: crate::ip::Words) -> Self {
        Self {
            high: u64::from_be(high),
            low: u64::from_be(low),
        }
    }

    #[inline(always)]
    fn is_at_most(&self, other: &Self) -> bool {
        if self.high == other.high {
            self.low <= other.low
        } else {
            self.high < other.high
        }
    }
}

/// Sorted, disjoint, inclusive ranges.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Ranges {
    count: u64,
    bounds: [[Address; 2]; MAX_RANGES],
}

impl Ranges {
    /// Fills the set from ranges sorted by their start, merging those that overlap. Returns false
    /// if they do not all fit.
    pub fn fill(&mut self, sorted: impl Iterator<Item = [Address; 2]>) -> bool {
        let mut count = 0;
        for [first, last] in sorted {
            if count > 0 && first.is_at_most(&self.bounds[count - 1][1]) {
                if self.bounds[count - 1][1].is_at_most(&last) {
                    self.bounds[count - 1][1] = last;
                }
            } else if count < MAX_RANGES {
                self.bounds[count] = [first, last];
                count += 1;
            } else {
                return false;
            }
        }
        self.count = count as u64;
        true
    }

    /// Takes IPv6's multicast addresses out. They are the highest, so no range is split.
    pub fn remove_multicast(&mut self) {
        let highest = Address {
            high: (0xFF << 56) - 1,
            low: u64::MAX,
        };
        let ranges = &mut self.bounds[..self.count as usize];
        let kept = ranges.partition_point(|[first, _]| first.is_at_most(&highest));
        if let Some([_, last]) = ranges[..kept].last_mut()
            && highest.is_at_most(last)
        {
            *last = highest;
        }
        self.count = kept as u64;
    }

    /// Whether `address` is in the set.
    #[inline(always)]
    pub fn contains(&self, address: Address) -> bool {
        let (mut low, mut high) = (0, self.count as usize);
        for _ in 0..=MAX_RANGES.ilog2() {
            if low >= high {
                break;
            }
            let middle = low.wrapping_add(high) / 2;
            let [first, last] = &self.bounds[middle % MAX_RANGES];
            if !first.is_at_most(&address) {
                high = middle;
            } else if address.is_at_most(last) {
                return true;
            } else {
                low = middle + 1;
            }
        }
        false
    }
}
