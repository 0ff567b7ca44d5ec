//! The threads that talk to the other nodes, write the journal and sweep the store.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use cluster_secret::Sealer;

use super::service::Invalidations;

/// How often changes are settled. A crash makes the node repeat those that are not.
const SETTLE_INTERVAL: Duration = Duration::from_secs(5);

/// Dropping them tells the other nodes that this one has left, and brings the disk up to date.
pub(crate) struct Threads {
    invalidations: Arc<Invalidations>,
    is_stopped: Arc<AtomicBool>,
    /// The journal's comes last, since the others add to that.
    handles: Vec<JoinHandle<()>>,
}

impl Threads {
    pub(crate) fn start(
        invalidations: &Arc<Invalidations>,
        sealer: Option<Arc<Sealer>>,
    ) -> io::Result<Self> {
        if let Some(sealer) = sealer {
            let _ = invalidations.sealer.set(sealer);
        }
        let mut threads = Self {
            invalidations: invalidations.clone(),
            is_stopped: Arc::default(),
            handles: Vec::new(),
        };
        threads.spawn("journal", |own, _| {
            (own.journal).run(|| own.whole_journal(), || own.progress.notify_waiters());
        })?;
        threads.spawn("sweeper", |own, is_stopped| {
            own.sweep_thread.get_or_init(thread::current);
            while !is_stopped.load(Relaxed) {
                own.sweep();
                thread::park_timeout(SETTLE_INTERVAL);
            }
            own.sweep();
        })?;
        threads.spawn("invalidations", |own, is_stopped| {
            own.ticker.get_or_init(thread::current);
            while !is_stopped.load(Relaxed) {
                thread::park_timeout(own.tick());
            }
            own.leave();
        })?;
        Ok(threads)
    }

    fn spawn(&mut self, name: &str, work: fn(&Invalidations, &AtomicBool)) -> io::Result<()> {
        let (own, is_stopped) = (self.invalidations.clone(), self.is_stopped.clone());
        let thread = thread::Builder::new().name(name.to_owned());
        let handle = thread.spawn(move || work(&own, &is_stopped))?;
        self.handles.insert(0, handle);
        Ok(())
    }
}

impl Drop for Threads {
    fn drop(&mut self) {
        self.is_stopped.store(true, Relaxed);
        let journal = self.handles.pop();
        for handle in self.handles.drain(..) {
            handle.thread().unpark();
            let _ = handle.join();
        }
        self.invalidations.journal.close();
        journal.map(JoinHandle::join);
    }
}
