//! How a store is opened.

use cache_policy::PolicyKind;

/// The settings of a store. Any of them may differ from one run to the next.
#[derive(Clone, Copy, Debug)]
pub struct Options {
    /// The most bytes that the store takes on disk.
    pub capacity: u64,
    /// What leaves when the store is full.
    pub policy: PolicyKind,
    /// The memory for entries that wait to be written. When it is full, `put` refuses.
    pub write_queue_bytes: usize,
    /// Whether to try `io_uring` before `pread` and `pwrite`.
    pub io_uring: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            capacity: 256 << 20,
            policy: PolicyKind::default(),
            write_queue_bytes: 16 << 20,
            io_uring: true,
        }
    }
}
