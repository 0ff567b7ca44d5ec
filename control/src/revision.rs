//! One version of the cluster file, wherever it came from.

use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use cluster::Config;
use xxhash_rust::xxh64::xxh64;

use crate::drains::Drains;

/// One valid version of the cluster file, and the drains on top of it.
#[derive(Clone, PartialEq)]
pub(crate) struct Revision {
    /// etcd's revision number, which a rebuilt etcd uses again, or a digest of a file's settings.
    pub(crate) id: String,
    pub(crate) written: Arc<Config>,
    pub(crate) drains: Drains,
}

impl Revision {
    pub(crate) fn of_file(path: &Path, drains: Drains) -> Result<Self> {
        Self::of_config(Arc::new(Config::load(path)?), drains)
    }

    pub(crate) fn of_config(written: Arc<Config>, mut drains: Drains) -> Result<Self> {
        drains.settle(&written);
        Ok(Self {
            id: digest(&written)?,
            written,
            drains,
        })
    }

    pub(crate) fn config(&self) -> Arc<Config> {
        self.drains.over(&self.written)
    }
}

/// It is of the settings, so comments and line endings do not set members apart.
pub(crate) fn digest(config: &Config) -> Result<String> {
    let digest = xxh64(&serde_json::to_vec(config)?, 0) as u32;
    Ok(format!("{digest:08x}"))
}
