//! The file that keeps the log. One thread writes it, so that many invalidations share one sync.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use super::saved::JournalEntry;

/// The time between tries while the disk fails.
const RETRY: Duration = Duration::from_secs(1);

/// How many entries there had been at some moment.
pub(super) type EntryCount = u64;

pub(super) struct Journal {
    path: PathBuf,
    /// The file is written anew once it has grown by this much.
    max_growth: usize,
    queue: Mutex<Queue>,
    has_work: Condvar,
}

#[derive(Default)]
struct Queue {
    bytes: Vec<u8>,
    /// What was added since the file was written anew.
    growth: usize,
    added: EntryCount,
    to_sync: EntryCount,
    written: EntryCount,
    synced: EntryCount,
    /// The last entry that could not be written, and why.
    failed: Option<(EntryCount, String)>,
    is_closed: bool,
}

impl Journal {
    /// The journal in a store's folder, and what it holds if there is one.
    pub(super) fn open(folder: &Path, max_growth: usize) -> (Self, Option<Vec<u8>>) {
        let path = folder.join(cache_store::INVALIDATIONS_FILE);
        let bytes = match fs::read(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => None,
            bytes => Some(bytes.unwrap_or_default()),
        };
        let journal = Self {
            path,
            max_growth,
            queue: Mutex::default(),
            has_work: Condvar::new(),
        };
        (journal, bytes)
    }

    pub(super) fn add(&self, entry: JournalEntry<'_>) -> EntryCount {
        let queue = &mut *self.queue.lock();
        // Past this it is to be written anew, from memory, so a stuck disk fills no queue.
        if queue.growth <= self.max_growth {
            let before = queue.bytes.len();
            entry.write(&mut queue.bytes);
            queue.growth += queue.bytes.len() - before;
        }
        queue.added += 1;
        self.has_work.notify_one();
        queue.added
    }

    /// Asks for all that has been added to be synced.
    pub(super) fn request_sync(&self) -> EntryCount {
        let mut queue = self.queue.lock();
        queue.to_sync = queue.added;
        self.has_work.notify_one();
        queue.added
    }

    /// Whether these entries are in the file, or else synced. `None` while that is still open.
    pub(super) fn outcome(&self, count: EntryCount, synced: bool) -> Option<io::Result<()>> {
        let queue = self.queue.lock();
        if count <= if synced { queue.synced } else { queue.written } {
            return Some(Ok(()));
        }
        let (_, cause) = queue.failed.as_ref().filter(|failed| count <= failed.0)?;
        Some(Err(io::Error::other(cause.clone())))
    }

    pub(super) fn is_closed(&self) -> bool {
        self.queue.lock().is_closed
    }

    pub(super) fn close(&self) {
        self.queue.lock().is_closed = true;
        self.has_work.notify_one();
    }

    /// Writes until it is closed. `whole` gives a journal of all that has been added, and more
    /// does no harm, since an entry may be repeated.
    pub(super) fn run(&self, whole: impl Fn() -> Vec<u8>, on_progress: impl Fn()) {
        let mut file = None;
        loop {
            let mut queue = self.queue.lock();
            let (count, must_sync) = (queue.added, queue.is_closed || queue.to_sync > queue.synced);
            let (bytes, is_closed) = (std::mem::take(&mut queue.bytes), queue.is_closed);
            if file.is_none() || queue.growth > self.max_growth {
                (file, queue.growth) = (None, 0);
            }
            drop(queue);
            let is_synced = must_sync || file.is_none();
            // After any error the file is written anew, since a later sync says nothing of lost pages.
            let outcome = match file.take() {
                Some(file) => append(file, &bytes, must_sync),
                None => self.replace(&whole()),
            };
            file = self.note(outcome, count, is_synced);
            on_progress();
            if is_closed {
                return;
            }
            self.wait_for_work(count, file.is_none());
        }
    }

    fn note(&self, outcome: io::Result<File>, count: EntryCount, is_synced: bool) -> Option<File> {
        let mut queue = self.queue.lock();
        let error = match outcome {
            Ok(file) => {
                (queue.written, queue.failed) = (count, None);
                queue.synced = if is_synced { count } else { queue.synced };
                return Some(file);
            }
            Err(error) => format!("cannot write {}: {error}", self.path.display()),
        };
        if queue.failed.is_none() {
            tracing::warn!(cause = error, "new invalidations are kept only in memory");
        }
        queue.failed = Some((count, error));
        None
    }

    fn wait_for_work(&self, count: EntryCount, is_failing: bool) {
        let mut queue = self.queue.lock();
        if is_failing {
            let is_idle = |queue: &mut Queue| !queue.is_closed && queue.to_sync <= count;
            self.has_work.wait_while_for(&mut queue, is_idle, RETRY);
        } else {
            self.has_work.wait_while(&mut queue, |queue| {
                !queue.is_closed && queue.added == count && queue.to_sync <= queue.synced
            });
        }
    }

    fn replace(&self, bytes: &[u8]) -> io::Result<File> {
        let draft = self.path.with_extension("new");
        // One that root has left could not be opened.
        let _ = fs::remove_file(&draft);
        let file = append(File::create(&draft)?, bytes, true)?;
        fs::rename(draft, &self.path)?;
        File::open(self.path.parent().unwrap_or(Path::new(".")))?.sync_all()?;
        Ok(file)
    }
}

fn append(mut file: File, bytes: &[u8], must_sync: bool) -> io::Result<File> {
    file.write_all(bytes)?;
    if must_sync {
        file.sync_data()?;
    }
    Ok(file)
}
