//! The counters that each of a node's servers keeps.

/// Declares `Counter`, an enum of events, and `Counters`, which holds one thread's count of each
/// and one level.
#[macro_export]
macro_rules! counters {
    (
        $about:literal;
        $(#[$level_doc:meta])* $level:ident;
        $($(#[$doc:meta])* $variant:ident = $label:literal,)*
    ) => {
        use ::std::sync::atomic::{AtomicU64, Ordering::Relaxed};

        #[doc = $about]
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Counter { $($(#[$doc])* $variant,)* }

        impl Counter {
            /// Every counter.
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            /// The name in status output and metrics.
            pub fn label(self) -> &'static str {
                match self { $(Self::$variant => $label,)* }
            }
        }

        /// One thread's counters, on cache lines of their own.
        #[repr(align(64))]
        pub(crate) struct Counters {
            events: [AtomicU64; Counter::ALL.len()],
            $(#[$level_doc])*
            pub(crate) $level: AtomicU64,
        }

        impl Default for Counters {
            fn default() -> Self {
                Self {
                    events: [const { AtomicU64::new(0) }; Counter::ALL.len()],
                    $level: AtomicU64::new(0),
                }
            }
        }

        impl Counters {
            /// Only the thread itself writes, so this needs no locked instruction.
            #[inline]
            pub(crate) fn add(&self, counter: Counter, amount: u64) {
                let cell = &self.events[counter as usize];
                cell.store(cell.load(Relaxed).wrapping_add(amount), Relaxed);
            }

            #[inline]
            pub(crate) fn count(&self, counter: Counter) {
                self.add(counter, 1);
            }

            pub(crate) fn get(&self, counter: Counter) -> u64 {
                self.events[counter as usize].load(Relaxed)
            }
        }
    };
}
