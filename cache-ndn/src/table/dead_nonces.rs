//! The Nonces of Interests that expired unanswered, which find loops longer than a lifetime.

use std::collections::{HashMap, VecDeque};
use std::time::{Duration, Instant};

use super::pit_entry::SentNonce;

const MAX_NONCES: usize = 16_384;
const LIFETIME: Duration = Duration::from_secs(6);

/// A name's hash, and a Nonce. A false match needs both to be equal, and costs one Nack.
type Key = (u64, [u8; 4]);

pub(crate) struct DeadNonces<D> {
    nonces: HashMap<Key, (Instant, SentNonce<D>)>,
    by_age: VecDeque<(Instant, Key)>,
}

impl<D> Default for DeadNonces<D> {
    fn default() -> Self {
        Self {
            nonces: HashMap::new(),
            by_age: VecDeque::new(),
        }
    }
}

impl<D> DeadNonces<D> {
    /// When the list is full, the oldest gives way.
    pub(crate) fn insert(&mut self, hash: u64, sent: SentNonce<D>, now: Instant) {
        while let Some(&(until, key)) = self.by_age.front()
            && (until <= now || self.by_age.len() >= MAX_NONCES)
        {
            self.by_age.pop_front();
            if self.nonces.get(&key).is_some_and(|(own, _)| *own == until) {
                self.nonces.remove(&key);
            }
        }
        let (key, until) = ((hash, sent.nonce), now + LIFETIME);
        self.nonces.insert(key, (until, sent));
        self.by_age.push_back((until, key));
    }

    pub(crate) fn get(&self, hash: u64, nonce: [u8; 4], now: Instant) -> Option<&SentNonce<D>> {
        let (until, sent) = self.nonces.get(&(hash, nonce))?;
        (now < *until).then_some(sent)
    }
}
