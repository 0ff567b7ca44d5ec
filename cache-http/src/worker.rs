//! One thread's own state.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;

use cache_node::{Latest, Object, Snapshot, StrategyDriver};
use cache_policy::strategy::{Note, Step};
use cluster::HttpUrl;

use crate::access_log::{Line, Log};
use crate::counters::{Counter, Recent, Tally};
use crate::semantics::headers::Fields;
use crate::setup::Setup;
use crate::shared::Shared;
use crate::upstream::Upstream;

pub(crate) struct Worker {
    pub(crate) shared: Arc<Shared>,
    pub(crate) tally: Arc<Tally>,
    strategy: RefCell<(StrategyDriver, Latest<Snapshot>)>,
    upstream: RefCell<(Rc<Upstream>, Latest<Setup>)>,
    log: RefCell<Log>,
    recent: RefCell<Recent>,
    requests_under_way: Cell<usize>,
}

/// Counts a request as under way while it lives.
pub(crate) struct UnderWay(Rc<Worker>);

impl Drop for UnderWay {
    fn drop(&mut self) {
        self.0.requests_under_way.update(|count| count - 1);
    }
}

impl Worker {
    pub(crate) fn new(shared: Arc<Shared>, tally: Arc<Tally>, log: Log) -> Rc<Self> {
        let (core, mut setup) = (&shared.core, Latest::new(shared.setup.clone()));
        let upstream = Upstream::new(setup.get().clone(), tally.clone(), shared.loop_mark.clone());
        Rc::new(Self {
            strategy: RefCell::new((StrategyDriver::new(core.clone()), core.latest_snapshot())),
            upstream: RefCell::new((Rc::new(upstream), setup)),
            log: RefCell::new(log),
            recent: RefCell::default(),
            requests_under_way: Cell::new(0),
            shared,
            tally,
        })
    }

    /// The newest settings, with this thread's connections under them.
    #[inline]
    pub(crate) fn upstream(&self) -> Rc<Upstream> {
        let (upstream, setup) = &mut *self.upstream.borrow_mut();
        let setup = setup.get();
        if !Arc::ptr_eq(setup, &upstream.setup) {
            *upstream = Rc::new(Upstream::new(
                setup.clone(),
                self.tally.clone(),
                self.shared.loop_mark.clone(),
            ));
        }
        upstream.clone()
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

    /// Tells the strategy of a request for the URL with this key.
    #[inline]
    pub(crate) fn begin(&self, hash: u64, store_key: &[u8], note: &mut Note) -> Step {
        let object = Object {
            hash,
            store_key,
            bytes: 0,
        };
        self.strategy(|strategy, snapshot| strategy.request(snapshot, object, note))
    }

    /// Whether hot URLs are copied. Every other strategy has its own rule for copies.
    #[inline]
    pub(crate) fn copies_hot_urls(&self) -> bool {
        self.strategy(|_, snapshot| {
            snapshot.config().nodes.len() > 1 && snapshot.config().steers_to_home()
        })
    }

    pub(crate) fn under_way(self: &Rc<Self>) -> UnderWay {
        self.requests_under_way.update(|count| count + 1);
        UnderWay(self.clone())
    }

    pub(crate) fn requests_under_way(&self) -> usize {
        self.requests_under_way.get()
    }

    /// Accounts for an answer to a client. Demand is counted by the `key` and its hash.
    #[inline]
    pub(crate) fn record(
        &self,
        setup: &Setup,
        (key, hash): (&HttpUrl, u64),
        line: &Line<'_, impl Fields + ?Sized>,
    ) {
        self.tally.counters.add(Counter::ClientBytes, line.bytes);
        if line.method == "GET" && line.status == http::StatusCode::OK {
            self.recent
                .borrow_mut()
                .add(&self.tally, hash, key.as_str(), line.bytes);
        }
        if setup.node.access_log.is_some() && self.log.borrow_mut().add(line) {
            self.flush();
        }
    }

    /// Passes on the demand and the lines of the log that it has gathered.
    pub(crate) fn flush(&self) {
        self.recent.borrow_mut().flush(&self.tally);
        let lost = self
            .log
            .borrow_mut()
            .flush(self.upstream().setup.node.access_log.as_deref());
        self.tally.counters.add(Counter::LogLines, lost);
    }
}
