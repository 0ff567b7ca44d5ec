//! What a store counts.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

const STRIPES: usize = 8;

#[derive(Debug, Default)]
#[repr(align(64))]
struct Stripe(AtomicU64);

/// A sum kept in parts, so that threads seldom write to the same cache line.
#[derive(Debug, Default)]
pub(crate) struct Counter([Stripe; STRIPES]);

impl Counter {
    pub(crate) fn add(&self, amount: u64) {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local!(static STRIPE: usize = THREADS.fetch_add(1, Relaxed) % STRIPES);
        self.0[STRIPE.with(|stripe| *stripe)]
            .0
            .fetch_add(amount, Relaxed);
    }

    fn sum(&self) -> u64 {
        self.0.iter().map(|stripe| stripe.0.load(Relaxed)).sum()
    }
}

macro_rules! counters {
    ($($(#[$doc:meta])+ $name:ident,)+) => {
        /// A store's state, and its counters since it was opened.
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize)]
        #[non_exhaustive]
        pub struct Stats {
            /// The capacity in force, which is less than was asked for if the disk lacks room.
            pub capacity: u64,
            /// The capacity [charged](crate::charge) to the entries held.
            pub bytes: u64,
            /// The entries held.
            pub entries: u64,
            /// Entries that the policy evicted.
            pub evictions: u64,
            /// Whether new entries are being refused because the disk is full or failing.
            pub degraded: bool,
            /// Whether the disk is reached through `io_uring`.
            pub io_uring: bool,
            $($(#[$doc])+ pub $name: u64,)+
        }

        #[derive(Debug, Default)]
        pub(crate) struct Counters {
            $(pub(crate) $name: Counter,)+
        }

        impl Counters {
            pub(crate) fn read(&self) -> Stats {
                Stats { $($name: self.$name.sum(),)+ ..Stats::default() }
            }
        }
    };
}

counters! {
    /// Look-ups served from memory.
    hits_hot,
    /// Look-ups served from disk.
    hits_cold,
    /// Look-ups that found no entry.
    misses_absent,
    /// Look-ups that found an expired entry.
    misses_expired,
    /// Look-ups that found a damaged or unreadable entry.
    misses_corrupt,
    /// Cold reads refused because too many were waiting.
    misses_busy,
    /// Entries stored.
    puts,
    /// The bytes of their keys and values.
    put_bytes,
    /// Entries refused because the write queue was full.
    refused_queue_full,
    /// Entries refused for their size.
    refused_too_large,
    /// Entries that the policy did not admit.
    refused_not_admitted,
    /// Entries refused because the disk was full or failing.
    refused_degraded,
    /// Entries taken out by `remove`.
    removed,
    /// Entries taken out by a purge.
    purged,
    /// Entries found when the store was opened.
    recovered,
    /// Entries found damaged on opening or while being moved, or lost to a failed write.
    lost,
    /// Bytes written to the file. Divided by `put_bytes`, this is the write amplification.
    written_bytes,
    /// Reads and writes that the system failed.
    io_errors,
}
