//! What all of the server's threads share.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

use anyhow::{Context, Result};
use cache_node::{Core, Published};
use cluster::Config;
use http::Version;
use parking_lot::Mutex;

use crate::hot::chains::Chains;
use crate::hot::copies::Copies;
use crate::hot::heat::Heat;
use crate::setup::Setup;
use crate::store::Storage;
use crate::store::arriving::ArrivingBodies;
use crate::store::hot_files::HotFiles;
use crate::store::lock::CacheLocks;
use crate::store::marks::Marks;

pub(crate) struct Shared {
    pub(crate) core: Arc<Core>,
    pub(crate) storage: Storage,
    pub(crate) hot_files: HotFiles,
    pub(crate) locks: Arc<CacheLocks>,
    pub(crate) arriving: ArrivingBodies,
    /// The URLs whose last response could not be shared, and those whose last fetch failed.
    pub(crate) unshareable: Marks,
    pub(crate) failing: Marks,
    pub(crate) heat: Heat,
    pub(crate) chains: Chains,
    pub(crate) copies: Copies,
    /// The URLs whose copies are had from their homes, and from no other node.
    pub(crate) unchained: Marks,
    /// This node's name in `Via` and `Cache-Status`.
    pub(crate) label: String,
    /// Its member of `CDN-Loop` (RFC 8586), which no other process has.
    pub(crate) loop_mark: String,
    pub(crate) threads: usize,
    pub(crate) purges_under_way: AtomicUsize,
    pub(crate) setup: Arc<Published<Setup>>,
    /// Held while the setup is replaced.
    installing: Mutex<()>,
}

impl Shared {
    pub(crate) fn new(core: Arc<Core>) -> Result<Self> {
        let snapshot = core.snapshot();
        let node = snapshot.config().node(snapshot.me());
        let cores = || std::thread::available_parallelism().map_or(1, usize::from);
        let parts = core.store().cloned().zip(core.invalidations().cloned());
        let (store, invalidations) = parts.context("HTTP needs a store")?;
        let storage = Storage::new(store, invalidations);
        Ok(Self {
            hot_files: HotFiles::new(storage.capacity),
            storage,
            locks: Arc::default(),
            arriving: ArrivingBodies::default(),
            unshareable: Marks::default(),
            failing: Marks::default(),
            heat: Heat::default(),
            chains: Chains::default(),
            copies: Copies::default(),
            unchained: Marks::default(),
            label: format!("hashroute-{}", node.name),
            loop_mark: format!("hashroute-{:016x}", fastrand::u64(..)),
            threads: node.threads.map_or_else(cores, usize::from),
            purges_under_way: AtomicUsize::new(0),
            setup: Published::new(Arc::new(Setup::load(
                snapshot.config().clone(),
                &node.name,
                core.secrets().clone(),
            )?)),
            installing: Mutex::default(),
            core,
        })
    }

    /// Reads the files that `config` names for this node.
    pub(crate) fn load(&self, config: Arc<Config>) -> Result<Setup> {
        Setup::load(
            config,
            &self.setup.get().node.name,
            self.core.secrets().clone(),
        )
    }

    /// Puts `setup` in force, unless it renews one that has been replaced meanwhile.
    pub(crate) fn install(&self, setup: Setup, renewed: Option<&Arc<Setup>>) {
        let _one_at_a_time = self.installing.lock();
        if renewed.is_none_or(|old| Arc::ptr_eq(old, &self.setup.get())) {
            self.setup.set(Arc::new(setup));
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
