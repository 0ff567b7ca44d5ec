//! Adds an entry to the segment being filled.

use std::time::Duration;

use parking_lot::MutexGuard;

use super::head::Head;
use super::queue::Queue;
use crate::error::Refused;
use crate::format::record::Record;
use crate::io::backing::Backing;
use crate::meta::Meta;
use crate::state::StoreState;

/// How long a blocking put waits for a writer that makes no progress.
const PATIENCE: Duration = Duration::from_secs(30);

/// The manner of a put.
#[derive(Clone, Copy)]
pub(crate) struct Put {
    /// Whether to wait for room in the queue.
    pub(crate) wait: bool,
    /// Whether the policy may refuse the entry.
    pub(crate) ask_policy: bool,
}

impl StoreState {
    pub(crate) fn put(
        &self,
        key: &[u8],
        meta: Meta,
        value: &[u8],
        manner: Put,
    ) -> Result<(), Refused> {
        let hash = self.seed.hash(key);
        self.append(hash, key, meta, value, manner)
            .inspect_err(|&refused| {
                self.count_refusal(refused);
                // The caller has newer content, so the old must not be served in its place.
                self.index.write().remove_hash(hash);
            })?;
        self.counters.puts.add(1);
        self.counters
            .put_bytes
            .add((key.len() + value.len()) as u64);
        Ok(())
    }

    pub(crate) fn count_refusal(&self, refused: Refused) {
        match refused {
            Refused::QueueFull => self.counters.refused_queue_full.add(1),
            Refused::TooLarge => self.counters.refused_too_large.add(1),
            Refused::NotAdmitted => self.counters.refused_not_admitted.add(1),
            Refused::Degraded => self.counters.refused_degraded.add(1),
        }
    }

    fn append(
        &self,
        hash: u64,
        key: &[u8],
        meta: Meta,
        value: &[u8],
        manner: Put,
    ) -> Result<(), Refused> {
        if !self.geometry.fits(key.len(), value.len()) {
            return Err(Refused::TooLarge);
        }
        let mut queue = self.queue.lock();
        self.make_head(&mut queue, key.len(), value.len(), manner.wait)?;
        queue.last_version += 1;
        let version = queue.last_version;
        let admitted = queue.head.as_mut().expect("a head was made").append(
            self.seed,
            (key.len(), value.len()),
            |bytes| Record::write(bytes, self.seed, version, key, meta, value),
            |location| {
                self.index
                    .write()
                    .insert(hash, key, location, manner.ask_policy)
            },
        );
        admitted.then_some(()).ok_or(Refused::NotAdmitted)
    }

    /// Sees to it that the queue has a head with room for an entry.
    fn make_head(
        &self,
        queue: &mut MutexGuard<Queue>,
        key_len: usize,
        value_len: usize,
        wait: bool,
    ) -> Result<(), Refused> {
        loop {
            match &queue.head {
                _ if queue.degraded => return Err(Refused::Degraded),
                Some(head) if head.has_room(key_len, value_len) => return Ok(()),
                Some(_) => {
                    queue.seal();
                    self.work.notify_one();
                }
                None if queue.has_room() => {
                    let buffer = queue
                        .spare_buffers
                        .pop()
                        .map_or_else(|| Backing::buffer(self.geometry.segment_len), Ok);
                    let buffer = buffer.map_err(|_| Refused::QueueFull)?;
                    queue.head = Some(Head::new(&self.index, buffer, self.geometry.segment_len));
                }
                None => {
                    if !wait || self.progress.wait_for(queue, PATIENCE).timed_out() {
                        return Err(Refused::QueueFull);
                    }
                }
            }
        }
    }
}
