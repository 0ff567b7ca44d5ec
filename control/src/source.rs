//! Where the cluster file comes from.

use std::fmt;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::sync::Arc;

use anyhow::{Result, bail};
use cluster::Config;
use xxhash_rust::xxh64::xxh64;

use crate::Etcd;
use crate::drains::Drains;

/// The value of `--config`.
#[derive(Clone, Debug)]
pub enum Source {
    /// A file on this machine.
    File(PathBuf),
    /// A key in etcd.
    Etcd(Etcd),
}

/// One valid version of the cluster file, and the drains on top of it.
#[derive(Clone)]
pub(crate) struct Revision {
    /// etcd's revision number, or a digest of a file's settings.
    pub(crate) id: String,
    pub(crate) written: Arc<Config>,
    pub(crate) drains: Drains,
}

impl Source {
    /// Reads and validates the cluster file, with any drains that etcd records.
    pub fn load(&self) -> Result<Arc<Config>> {
        Ok(match self {
            Self::File(path) => Arc::new(Config::load(path)?),
            Self::Etcd(etcd) => etcd.read()?.revision()?.config(),
        })
    }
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

impl FromStr for Source {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        match text.split_once("://") {
            None => Ok(Self::File(text.into())),
            Some((scheme, _)) if scheme.to_ascii_lowercase().starts_with("etcd") => {
                text.parse().map(Self::Etcd)
            }
            Some(_) => bail!("this must be a path, or a URL that starts with etcd:// or etcds://"),
        }
    }
}

impl fmt::Display for Source {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::File(path) => path.display().fmt(out),
            Self::Etcd(etcd) => etcd.fmt(out),
        }
    }
}
