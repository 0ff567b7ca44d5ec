//! One version of the cluster file, wherever it came from.

use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use cluster::Config;
use xxhash_rust::xxh64::xxh64;

use crate::drains::Drains;

/// One valid version of the cluster file, and the drains on top of it.
#[derive(Clone)]
pub(crate) struct Revision {
    /// etcd's revision number, or a digest of a file's settings.
    pub(crate) id: String,
    pub(crate) written: Arc<Config>,
    pub(crate) drains: Drains,
}

impl Revision {
    pub(crate) fn of_file(path: &Path, drains: Drains) -> Result<Self> {
        Self::of_config(Arc::new(Config::load(path)?), drains)
    }

    /// The digest is of the settings, so comments and line endings do not set members apart.
    pub(crate) fn of_config(written: Arc<Config>, mut drains: Drains) -> Result<Self> {
        drains.settle(&written);
        let digest = xxh64(&serde_json::to_vec(&*written)?, 0) as u32;
        Ok(Self {
            id: format!("{digest:08x}"),
            written,
            drains,
        })
    }

    pub(crate) fn config(&self) -> Arc<Config> {
        self.drains.over(&self.written)
    }
}
