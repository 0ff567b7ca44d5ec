//! When an entry arrived, goes stale and expires.

use crate::clock::now_ms;

/// An entry's times, as [`now_ms`] gives them, so that they hold across a restart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Meta {
    /// When the content arrived.
    pub stored_at: u64,
    /// The entry is fresh before this time. Only a look-up for fresh entries reads it.
    pub fresh_until: u64,
    /// From this time on, the entry is a miss. `u64::MAX` is never.
    pub expires_at: u64,
}

impl Meta {
    /// Stored now, and fresh for ever.
    pub fn now() -> Self {
        Self {
            stored_at: now_ms(),
            fresh_until: u64::MAX,
            expires_at: u64::MAX,
        }
    }
}
