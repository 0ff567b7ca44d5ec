//! Where the cluster file comes from.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;
use std::sync::Arc;

use anyhow::{Result, bail};
use cluster::Config;

use crate::Etcd;

/// The value of `--config`.
#[derive(Clone, Debug)]
pub enum Source {
    /// A file on this machine.
    File(PathBuf),
    /// A key in etcd.
    Etcd(Etcd),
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
