//! Objects of any size, as slices that are entries of their own. Any of them may be evicted alone.

use crate::error::Refused;
use crate::meta::Meta;
use crate::store::Store;
use crate::write::Put;

const MAX_SLICE_LEN: usize = 128 << 10;
/// Room for a slice's key and headers, so that a whole number of slices fills a segment.
const SLICE_OVERHEAD: usize = 512;

impl Store {
    /// The length of slice that wastes least room.
    pub fn slice_len(&self) -> usize {
        MAX_SLICE_LEN.min(self.state().geometry.segment_len / 4) - SLICE_OVERHEAD
    }

    /// Like [`put`](Self::put), for a slice of the object whose key is `whole`. The policy is asked
    /// about that key, since it has never seen those of the slices.
    pub fn put_slice(&self, whole: &[u8], key: &[u8], value: &[u8]) -> Result<(), Refused> {
        let state = self.state();
        let charge = state.geometry.charge(key.len(), value.len());
        let hash = state.seed.hash(whole);
        if !self.contains(whole) && !state.index.read().policy.admits(hash, charge) {
            state.count_refusal(Refused::NotAdmitted);
            return Err(Refused::NotAdmitted);
        }
        let manner = Put {
            wait: false,
            ask_policy: false,
        };
        state.put(key, Meta::now(), value, manner)
    }
}
