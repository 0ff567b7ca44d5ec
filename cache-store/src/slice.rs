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
        MAX_SLICE_LEN.min(self.shared().geometry.segment_len / 4) - SLICE_OVERHEAD
    }

    /// Like [`put`](Self::put), for a slice of the object whose key is `whole`. The policy is asked
    /// about that key, since it has never seen those of the slices.
    pub fn put_slice(&self, whole: &[u8], key: &[u8], value: &[u8]) -> Result<(), Refused> {
        let shared = self.shared();
        let charge = shared.geometry.charge(key.len(), value.len());
        let hash = shared.seed.hash(whole);
        if !self.contains(whole) && !shared.index.read().policy.admits(hash, charge) {
            shared.count_refusal(Refused::NotAdmitted);
            return Err(Refused::NotAdmitted);
        }
        let manner = Put {
            wait: false,
            ask_policy: false,
        };
        shared.put(key, Meta::now(), value, manner)
    }
}
