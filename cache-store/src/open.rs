//! Opens a store: chooses or makes its file, recovers it, and starts its threads.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::thread::{self, JoinHandle};

use nix::sys::memfd::{MFdFlags, memfd_create};
use parking_lot::{Condvar, Mutex, RwLock};

use crate::error::OpenError;
use crate::folder::{FileName, Folder};
use crate::format::geometry::{Geometry, MAX_CAPACITY, MIN_CAPACITY, MIN_SEGMENTS};
use crate::format::{Seed, directory};
use crate::index::Index;
use crate::io::mapping::Mapping;
use crate::io::{disk, ring};
use crate::options::Options;
use crate::read::cold;
use crate::read::queue::ReadQueue;
use crate::recovery::Inventory;
use crate::state::StoreState;
use crate::stats::Counters;
use crate::write::queue::Queue;
use crate::write::syncs::Syncs;
use crate::write::writer::Writer;
use crate::write::{Put, Scope, writeback};

/// The threads that read from disk when there is no `io_uring`.
const PREAD_THREADS: usize = 8;

/// A store with its threads, which dropping it ends.
pub(crate) struct OpenStore {
    pub(crate) state: Arc<StoreState>,
    threads: Vec<JoinHandle<()>>,
}

impl OpenStore {
    pub(crate) fn open(path: &Path, options: &Options) -> Result<Self, OpenError> {
        if !(MIN_CAPACITY..=MAX_CAPACITY).contains(&options.capacity) {
            return Err(OpenError::Capacity(options.capacity));
        }
        let (folder, files) = Folder::open(path)?;
        Self::open_folder(&Arc::new(folder), files, options).map_err(|cause| OpenError::Io {
            folder: path.to_owned(),
            cause,
        })
    }

    fn open_folder(
        folder: &Arc<Folder>,
        mut files: Vec<FileName>,
        options: &Options,
    ) -> io::Result<Self> {
        let wanted = Geometry::of(options.capacity);
        files.sort_by_key(|file| file.segment_len == wanted.segment_len);
        let existing = files.pop();
        files
            .into_iter()
            .try_for_each(|spare| fs::remove_file(folder.path_of(spare)))?;

        let name = existing
            .filter(|file| file.segment_len == wanted.segment_len)
            .unwrap_or_else(|| FileName {
                segment_len: wanted.segment_len,
                seed: Seed(fastrand::u64(..)),
            });
        let path = folder.path_of(name);
        let Some(geometry) = what_fits(folder, &path, wanted) else {
            // Left in place, its content would outlive the purges made meanwhile.
            if let Some(existing) = existing {
                tracing::warn!(
                    "the disk has no room to keep the content of the store {}",
                    folder.path.display()
                );
                fs::remove_file(folder.path_of(existing))?;
                return Self::open_folder(folder, Vec::new(), options);
            }
            tracing::error!(
                "the disk of the store {} is full: content passes through unstored until a restart finds room",
                folder.path.display()
            );
            let nothing = memfd_create("hashroute-store", MFdFlags::MFD_CLOEXEC)?.into();
            return Self::start(
                folder,
                nothing,
                name.seed,
                Geometry::of_file(0, name.segment_len),
                options,
            );
        };
        if let Some(old) = existing.filter(|&old| old != name) {
            Self::copy(folder, old, name, geometry, options)?;
        }
        let file = open_file(&path)?;
        folder.sync()?;
        Self::start(folder, file, name.seed, geometry, options)
    }

    /// Replaces the file `old` with one of another segment length. One of the two is under 128 MiB.
    fn copy(
        folder: &Arc<Folder>,
        old: FileName,
        new: FileName,
        geometry: Geometry,
        options: &Options,
    ) -> io::Result<()> {
        let file = open_file(&folder.path_of(old))?;
        let old_len = file
            .metadata()?
            .len()
            .max(u64::from(MIN_SEGMENTS) * old.segment_len as u64);
        let old_geometry = Geometry::of_file(
            old_len.next_multiple_of(old.segment_len as u64),
            old.segment_len,
        );
        let source = Self::start(folder, file, old.seed, old_geometry, options)?;
        let target = Self::start(
            folder,
            open_file(&folder.unfinished_path(new))?,
            new.seed,
            geometry,
            options,
        )?;
        // What would be evicted again at once is not worth reading.
        let mut excess = 0;
        let charge = |item: &directory::Item| {
            Some(geometry.charge(item.key.len(), item.value_len))
                .filter(|&charge| charge <= geometry.capacity)
        };
        source
            .state
            .scan(|item| excess += charge(item).unwrap_or(0));
        excess = excess.saturating_sub(geometry.capacity);
        source.state.scan(|item| {
            if excess > 0 {
                excess = excess.saturating_sub(charge(item).unwrap_or(0));
            } else if let Some(entry) = source.state.get(item.key).wait() {
                // An entry too large for the new segments is dropped.
                let _ = target.state.put(
                    item.key,
                    entry.meta(),
                    entry.as_ref(),
                    Put {
                        wait: true,
                        ask_policy: false,
                    },
                );
            }
        });
        target.state.flush(Scope::Removals)?;
        drop((source, target));
        fs::rename(folder.unfinished_path(new), folder.path_of(new))?;
        fs::remove_file(folder.path_of(old))
    }

    fn start(
        folder: &Arc<Folder>,
        file: File,
        seed: Seed,
        geometry: Geometry,
        options: &Options,
    ) -> io::Result<Self> {
        let old_positions = file.metadata()?.len().div_ceil(geometry.segment_len as u64) as u32;
        let mapped_len = geometry.offset_of(old_positions.max(geometry.segments));
        disk::preallocate(&file, geometry.file_len())?;
        disk::disable_readahead(&file);
        let mut inventory = Inventory::of(&file, &geometry, old_positions, seed);
        inventory.free.extend(old_positions..geometry.segments);
        for &position in &inventory.unreadable {
            // Should it become readable again, it must not bring back what is purged meanwhile.
            let _ = file.write_all_at(&[0; directory::FREE_LEN], geometry.offset_of(position));
        }

        let rings = options.io_uring.then(|| {
            io::Result::Ok((
                ring::open(ring::BATCH as u32)?,
                ring::open(cold::IN_FLIGHT as u32 + 1)?,
            ))
        });
        let warn = |error| {
            tracing::warn!("io_uring is not available ({error}): the store uses pread and pwrite");
        };
        let (write_ring, read_ring) = rings.and_then(|rings| rings.map_err(warn).ok()).unzip();
        let state = Arc::new(StoreState {
            folder: folder.path.clone(),
            mapping: Arc::new(Mapping::new(&file, mapped_len, Arc::clone(folder))?),
            file,
            geometry,
            seed,
            io_uring: read_ring.is_some(),
            index: RwLock::new(Index::new(
                geometry,
                options.policy,
                seed,
                inventory.entries,
            )),
            queue: Mutex::new(Queue::new(
                options.write_queue_bytes / geometry.segment_len,
                geometry.segments == 0,
            )),
            work: Condvar::new(),
            progress: Condvar::new(),
            backlog: Condvar::new(),
            compaction: Mutex::new(0),
            copy_hits: AtomicBool::new(false),
            syncs: Syncs::default(),
            reads: ReadQueue::new()?,
            counters: Counters::default(),
        });
        inventory.load(&state);
        let mut writer = Writer::new(Arc::clone(&state), write_ring, inventory.free);
        if old_positions > geometry.segments {
            writer.shrink_file()?;
        } else if let Err(error) = writer.checkpoint() {
            writer.degrade(&error);
        }

        let mut store = Self {
            state,
            threads: Vec::new(),
        };
        store.spawn("store-write", |_| writer.run())?;
        store.spawn("store-writeback", writeback::run)?;
        match read_ring {
            Some(ring) => {
                store.spawn("store-read", |state| cold::serve_with_ring(state, ring))?;
            }
            None => (0..PREAD_THREADS)
                .try_for_each(|_| store.spawn("store-read", cold::serve_with_pread))?,
        }
        Ok(store)
    }

    fn spawn(
        &mut self,
        name: &str,
        work: impl FnOnce(&StoreState) + Send + 'static,
    ) -> io::Result<()> {
        let state = Arc::clone(&self.state);
        self.threads.push(
            thread::Builder::new()
                .name(name.to_owned())
                .spawn(move || work(&state))?,
        );
        Ok(())
    }
}

impl Drop for OpenStore {
    fn drop(&mut self) {
        self.state.queue.lock().closing = true;
        self.state.work.notify_one();
        self.state.backlog.notify_one();
        self.state.reads.close();
        // A cold read's callback may hold the last handle.
        for thread in self
            .threads
            .drain(..)
            .filter(|thread| thread.thread().id() != thread::current().id())
        {
            let _ = thread.join();
        }
    }
}

fn open_file(path: &Path) -> io::Result<File> {
    File::options()
        .read(true)
        .write(true)
        .create(true)
        .truncate(false)
        .mode(0o600)
        .open(path)
}

/// As much of `wanted` as the disk has room for at `path`, unless that is too little to work with.
fn what_fits(folder: &Folder, path: &Path, wanted: Geometry) -> Option<Geometry> {
    let held = fs::metadata(path).map_or(0, |file| file.blocks() * 512);
    let Some(available) = folder
        .available()
        .filter(|available| held.saturating_add(*available) < wanted.file_len())
    else {
        return Some(wanted);
    };
    let reduced = Geometry::of_file(held.max((held + available) / 10 * 9), wanted.segment_len);
    (reduced.segments >= MIN_SEGMENTS).then(|| {
        tracing::warn!(
            "the disk of the store {} has no room for a capacity of {} bytes: using {}",
            folder.path.display(),
            wanted.capacity,
            reduced.capacity
        );
        reduced
    })
}
