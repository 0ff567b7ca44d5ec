//! The handle through which a store is used.

use std::path::Path;
use std::sync::Arc;
use std::{fmt, io};

use crate::clock::now_ms;
use crate::error::{OpenError, Refused};
use crate::meta::Meta;
use crate::open::OpenStore;
use crate::options::Options;
use crate::read::lookup::Lookup;
use crate::state::StoreState;
use crate::stats::Stats;
use crate::write::{Put, Scope};

/// A persistent cache of byte keys and values, shared by cloning.
///
/// No method waits for the disk unless it says that it blocks. Dropping the last clone blocks
/// until what is queued has been written.
#[derive(Clone)]
pub struct Store(Arc<OpenStore>);

impl Store {
    /// Opens the store in `folder`, making it if the folder is empty or missing. Blocks.
    pub fn open(folder: impl AsRef<Path>, options: Options) -> Result<Self, OpenError> {
        OpenStore::open(folder.as_ref(), &options).map(|store| Self(Arc::new(store)))
    }

    /// Stores an entry, which can be read at once. Any earlier one of that key is gone, even if
    /// this one is refused.
    pub fn put(&self, key: &[u8], meta: Meta, value: &[u8]) -> Result<(), Refused> {
        self.state().put(
            key,
            meta,
            value,
            Put {
                wait: false,
                ask_policy: true,
            },
        )
    }

    /// Like [`put`](Self::put), but blocks while the write queue is full.
    pub fn put_blocking(&self, key: &[u8], meta: Meta, value: &[u8]) -> Result<(), Refused> {
        self.state().put(
            key,
            meta,
            value,
            Put {
                wait: true,
                ask_policy: true,
            },
        )
    }

    /// Looks up `key`, as a request that the policy counts.
    pub fn get(&self, key: &[u8]) -> Lookup {
        self.state().get(key)
    }

    /// Starts to bring in what looking up these keys will read, so that their cache misses overlap.
    /// Each key is `namespace` and then a name. It takes the first [`PREFETCHED`](crate::PREFETCHED).
    pub fn prefetch<'a>(&self, namespace: u8, names: impl Iterator<Item = &'a [u8]>) {
        self.state().prefetch(namespace, names);
    }

    /// Looks up an entry whose key is `prefix` or extends it by whole NDN components.
    ///
    /// Both must be one namespace byte and then TLV components. The key itself is tried first,
    /// then at most 63 longer ones, newest branch first. With `only_fresh`, an entry past its
    /// `fresh_until` is passed over.
    pub fn get_prefix(&self, prefix: &[u8], only_fresh: bool) -> Lookup {
        self.state().get_prefix(prefix, only_fresh)
    }

    /// Whether the index has an entry for `key`. This is a hint: the entry is not read, so it may
    /// prove expired or damaged. The policy is not told.
    pub fn contains(&self, key: &[u8]) -> bool {
        let hash = self.state().seed.hash(key);
        self.state().index.read().find(hash).is_some()
    }

    /// Takes out `key`, and says whether it was there. A crash within a second may bring it back.
    pub fn remove(&self, key: &[u8]) -> bool {
        let removed = self.take_out(key);
        self.state().counters.removed.add(removed);
        removed > 0
    }

    /// Takes out `key` for good, and counts it if it was there. Blocks until that is on disk.
    pub fn purge(&self, key: &[u8]) -> io::Result<u64> {
        self.make_durable(self.take_out(key))
    }

    /// Takes out for good, and counts, every entry whose key starts with the bytes of `prefix`.
    /// Blocks while it reads all keys, and until the purge is on disk.
    pub fn purge_prefix(&self, prefix: &[u8]) -> io::Result<u64> {
        let mut purged = 0;
        self.state().scan(|item| {
            if item.key.starts_with(prefix) {
                purged += self.take_out(item.key);
            }
        });
        self.make_durable(purged)
    }

    /// Blocks until all that was put or removed would survive a loss of power.
    /// Fails while the store is degraded by a failed write, since that gives up entries.
    pub fn flush(&self) -> io::Result<()> {
        self.state().flush(Scope::Everything)
    }

    /// Calls `visit` with each key and the length of its value, roughly oldest first. Blocks while
    /// it reads all keys. `visit` may use the store; during puts, it may see a key twice.
    pub fn for_each_key(&self, mut visit: impl FnMut(&[u8], usize)) {
        let now = now_ms();
        self.state().scan(|item| {
            if item.expires_at > now {
                visit(item.key, item.value_len);
            }
        });
    }

    /// The longest value that one `put` takes with such a key: about a sixty-fourth of the
    /// capacity, from 32 KiB to 2 MiB. See [`put_slice`](Self::put_slice) for more.
    pub fn max_value_len(&self, key_len: usize) -> usize {
        self.state().geometry.max_value_len(key_len)
    }

    /// The state and the counters.
    pub fn stats(&self) -> Stats {
        let state = self.state();
        let degraded = state.queue.lock().degraded;
        let index = state.index.read();
        Stats {
            capacity: if state.geometry.segments == 0 {
                0
            } else {
                state.geometry.capacity
            },
            bytes: index.policy.used(),
            entries: index.policy.len() as u64,
            evictions: index.evictions,
            degraded,
            io_uring: state.io_uring,
            ..state.counters.read()
        }
    }

    pub(crate) fn state(&self) -> &Arc<StoreState> {
        &self.0.state
    }

    fn take_out(&self, key: &[u8]) -> u64 {
        let hash = self.state().seed.hash(key);
        self.state().index.write().remove_hash(hash).into()
    }

    /// Flushes even when nothing was found, since an evicted copy may still be live on disk.
    fn make_durable(&self, purged: u64) -> io::Result<u64> {
        self.state().counters.purged.add(purged);
        self.state().flush(Scope::Removals).map(|()| purged)
    }
}

impl fmt::Debug for Store {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "Store({})", self.state().folder.display())
    }
}
