//! Workloads that come from a file: a log, or a table of counts.

use std::path::Path;

use anyhow::{Context, Result, ensure};

use super::Workload;
use super::table::Table;
use super::trace::{Trace, TraceReader};
use crate::topology::Network;

impl Workload {
    /// A log, or a table of counts if the file has a `count` column.
    pub fn open(path: &Path) -> Result<Self> {
        let context = || format!("cannot use the trace {}", path.display());
        let reader = (|| {
            let regular = std::fs::metadata(path)?.is_file();
            ensure!(
                regular,
                "it is read more than once, so it must be a file, not a pipe or a folder"
            );
            TraceReader::open(path)
        })();
        match reader.with_context(context)? {
            reader if reader.has_counts() => Table::open(path).map(Self::Table),
            reader => Trace::scan(path, reader)
                .map(Self::Trace)
                .with_context(context),
        }
    }

    /// A notice for the user, if the log names clients that are no routers of the map.
    pub fn strangers(&self, network: &Network) -> Option<String> {
        let (path, labels) = match self {
            Self::Trace(trace) => (trace.path(), trace.labels()),
            Self::Table(table) => (table.path(), table.labels()),
            Self::Zipf(_) | Self::Video(_) => return None,
        };
        let first = labels.first_stranger(network)?;
        Some(format!(
            "{}: the map has no router {first:?}, so such clients are placed by a hash of their names",
            path.display()
        ))
    }
}
