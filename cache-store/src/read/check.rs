//! The check that every record passes before it is served, from memory or from disk.

use super::matching::Match;
use crate::format::record::Record;
use crate::index::Located;
use crate::state::StoreState;

/// Why a record was not the answer.
#[derive(Clone, Copy, Debug)]
pub(super) enum Miss {
    Absent,
    Expired,
    Corrupt,
}

impl StoreState {
    /// Verifies the `bytes` of a located record, and drops its entry if it is damaged or expired.
    pub(super) fn check(
        &self,
        found: &Located,
        bytes: &[u8],
        wanted: &[u8],
        rule: Match,
        now: u64,
    ) -> Result<Record, Miss> {
        let miss = match Record::verify(bytes, self.seed, found.record_id) {
            None => Miss::Corrupt,
            Some(record) if record.meta.expires_at <= now => Miss::Expired,
            Some(record) if rule.accepts(wanted, &bytes[record.key()], &record, now) => {
                return Ok(record);
            }
            Some(_) => return Err(Miss::Absent),
        };
        let mut index = self.index.write();
        if let Some(slot) = index.find_at(found.hash, found.location, found.record_id.sequence) {
            index.remove(slot);
        }
        Err(miss)
    }

    pub(super) fn count_miss(&self, miss: Miss) {
        match miss {
            Miss::Absent => self.counters.misses_absent.add(1),
            Miss::Expired => self.counters.misses_expired.add(1),
            Miss::Corrupt => self.counters.misses_corrupt.add(1),
        }
    }
}
