//! One thread's own state.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Acquire;

use cache_node::{Latest, Object, Snapshot, StrategyDriver};
use cache_policy::strategy::{Next, Note, Step};

use crate::Counter;
use crate::access_log::{Line, Log};
use crate::cache::storage::Found;
use crate::counters::{Recent, Tally};
use crate::rules::fields::Fields;
use crate::shared::Shared;
use crate::site::Site;

pub(crate) struct Worker {
    pub(crate) shared: Arc<Shared>,
    pub(crate) tally: Arc<Tally>,
    strategy: RefCell<(StrategyDriver, Latest<Snapshot>)>,
    /// With the generation that it is of.
    site: RefCell<(u64, Rc<Site>)>,
    log: RefCell<Log>,
    recent: RefCell<Recent>,
    requests_under_way: Cell<usize>,
}

/// A request that the strategy has heard of.
pub(crate) struct Begun {
    pub(crate) note: Note,
    pub(crate) start: Start,
}

pub(crate) enum Start {
    /// It goes on without a look at the store.
    Pass(Next),
    Looked(Found),
}

/// Counts a request as under way while it lives.
pub(crate) struct Slot(Rc<Worker>);

impl Drop for Slot {
    fn drop(&mut self) {
        self.0.requests_under_way.update(|count| count - 1);
    }
}

impl Worker {
    pub(crate) fn new(shared: Arc<Shared>, tally: Arc<Tally>, log: Log) -> Rc<Self> {
        let generation = shared.generation.load(Acquire);
        let (core, setup) = (&shared.core, shared.setup.lock().clone());
        Rc::new(Self {
            strategy: RefCell::new((StrategyDriver::new(core.clone()), core.latest_snapshot())),
            site: RefCell::new((generation, Rc::new(Site::new(setup)))),
            log: RefCell::new(log),
            recent: RefCell::default(),
            requests_under_way: Cell::new(0),
            shared,
            tally,
        })
    }

    /// The newest settings.
    #[inline]
    pub(crate) fn site(&self) -> Rc<Site> {
        let (mut site, generation) = (self.site.borrow_mut(), self.shared.generation.load(Acquire));
        if site.0 != generation {
            let setup = self.shared.setup.lock().clone();
            *site = (generation, Rc::new(Site::new(setup)));
        }
        site.1.clone()
    }

    pub(crate) fn snapshot(&self) -> Arc<Snapshot> {
        self.strategy.borrow_mut().1.get().clone()
    }

    #[inline]
    pub(crate) fn strategy<R>(&self, event: impl FnOnce(&mut StrategyDriver, &Snapshot) -> R) -> R {
        let (strategy, snapshots) = &mut *self.strategy.borrow_mut();
        event(strategy, snapshots.get())
    }

    #[inline]
    pub(crate) fn count(&self, counter: Counter) {
        self.tally.counters.count(counter);
    }

    /// Tells the strategy of a request for the URL with this `key`, and looks it up if it says so.
    #[inline]
    pub(crate) fn begin(
        &self,
        hash: u64,
        key: &mut Vec<u8>,
        mut note: Note,
        request: &(impl Fields + ?Sized),
    ) -> Begun {
        let object = Object {
            hash,
            store_key: key,
            bytes: 0,
        };
        let start = match self
            .strategy(|strategy, snapshot| strategy.request(snapshot, object, &mut note))
        {
            Step::Pass(next) => Start::Pass(next),
            Step::Lookup => Start::Looked(self.shared.storage.find(key, request)),
        };
        Begun { note, start }
    }

    pub(crate) fn slot(self: &Rc<Self>) -> Slot {
        self.requests_under_way.update(|count| count + 1);
        Slot(self.clone())
    }

    pub(crate) fn requests_under_way(&self) -> usize {
        self.requests_under_way.get()
    }

    /// Accounts for an answer to a client.
    #[inline]
    pub(crate) fn record(&self, site: &Site, hash: u64, line: &Line<'_, impl Fields + ?Sized>) {
        self.tally.counters.add(Counter::ClientBytes, line.bytes);
        if line.method == "GET" && line.status == http::StatusCode::OK {
            self.recent
                .borrow_mut()
                .add(&self.tally, hash, line.url, line.bytes);
        }
        if site.node.access_log.is_some() && self.log.borrow_mut().add(line) {
            self.flush();
        }
    }

    /// Passes on the demand and the lines of the log that it has gathered.
    pub(crate) fn flush(&self) {
        self.recent.borrow_mut().flush(&self.tally);
        let lost = self
            .log
            .borrow_mut()
            .flush(self.site().node.access_log.as_deref());
        self.tally.counters.add(Counter::LogLines, lost);
    }
}
