//! What all of the server's threads share.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Release};

use anyhow::{Context, Result};
use cache_node::Core;
use cluster::Config;
use http::Version;
use parking_lot::Mutex;

use crate::cache::fill::Fills;
use crate::cache::flight::Flights;
use crate::cache::shelf::Shelf;
use crate::cache::storage::Storage;
use crate::site::Setup;

pub(crate) struct Shared {
    pub(crate) core: Arc<Core>,
    pub(crate) storage: Storage,
    pub(crate) shelf: Shelf,
    pub(crate) flights: Arc<Flights>,
    pub(crate) fills: Fills,
    /// This node's name in `Via` and `Cache-Status`.
    pub(crate) label: String,
    /// Its member of `CDN-Loop` (RFC 8586), which no other process has.
    pub(crate) loop_mark: String,
    pub(crate) threads: usize,
    pub(crate) setup: Mutex<Arc<Setup>>,
    /// Grows with each new setup.
    pub(crate) generation: AtomicU64,
}

impl Shared {
    pub(crate) fn new(core: Arc<Core>) -> Result<Self> {
        let snapshot = core.snapshot();
        let node = snapshot.config().node(snapshot.me());
        let cores = || std::thread::available_parallelism().map_or(1, usize::from);
        let storage = Storage::new(core.store().context("HTTP needs a store")?.clone());
        Ok(Self {
            shelf: Shelf::new(storage.capacity),
            storage,
            flights: Arc::new(Flights::new()),
            fills: Fills::default(),
            label: format!("hashroute-{}", node.name),
            loop_mark: format!("hashroute-{:016x}", fastrand::u64(..)),
            threads: node.threads.map_or_else(cores, usize::from),
            setup: Mutex::new(Arc::new(Setup::load(
                snapshot.config().clone(),
                &node.name,
            )?)),
            generation: AtomicU64::new(0),
            core,
        })
    }

    /// Reads the files that `config` names for this node.
    pub(crate) fn load(&self, config: Arc<Config>) -> Result<Setup> {
        let name = self.setup.lock().node.name.clone();
        Setup::load(config, &name)
    }

    pub(crate) fn install(&self, setup: Setup) {
        *self.setup.lock() = Arc::new(setup);
        self.generation.fetch_add(1, Release);
    }

    /// Installs `renewed`, unless another setup has replaced `old` meanwhile.
    pub(crate) fn install_after(&self, old: &Arc<Setup>, renewed: Setup) {
        let mut setup = self.setup.lock();
        if Arc::ptr_eq(&setup, old) {
            *setup = Arc::new(renewed);
            self.generation.fetch_add(1, Release);
        }
    }

    /// This node's member of `Via`, for a message that came in `version`.
    pub(crate) fn via(&self, version: Version) -> String {
        let number = match version {
            Version::HTTP_10 => "1.0",
            Version::HTTP_2 => "2",
            _ => "1.1",
        };
        format!("{number} {}", self.label)
    }
}
