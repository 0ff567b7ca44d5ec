//! Which records answer a look-up.

use crate::format::record::Record;

/// What makes a record the answer.
#[derive(Clone, Copy, Debug)]
pub(super) enum Match {
    Exact,
    Prefix { only_fresh: bool },
}

impl Match {
    pub(super) fn accepts(self, wanted: &[u8], key: &[u8], record: &Record, now: u64) -> bool {
        match self {
            Self::Exact => key == wanted,
            Self::Prefix { only_fresh } => {
                key.starts_with(wanted) && (!only_fresh || now < record.meta.fresh_until)
            }
        }
    }
}
