//! Where a name lives.

use std::fmt;

use anyhow::{Result, anyhow};
use cluster::{Routes, steering_hash};
use serde::Serialize;

use crate::Target;

/// A name's hash and homes. It is shown as the hash, then the homes, on one line.
#[derive(Debug, Serialize)]
pub struct Location {
    /// The steering hash, in hexadecimal.
    pub(crate) hash: String,
    /// One for each cluster.
    pub(crate) homes: Vec<Home>,
}

#[derive(Debug, Serialize)]
pub(crate) struct Home {
    pub(crate) cluster: String,
    /// Absent if no node there is serving.
    pub(crate) node: Option<String>,
    pub(crate) pinned: bool,
}

impl Location {
    /// Looks up an NDN name or an HTTP URL.
    pub fn find(routes: &Routes, name: &str) -> Result<Self> {
        name.parse::<Target>()?;
        let config = routes.config();
        let hash = steering_hash(name.trim(), config.seed).map_err(|cause| anyhow!(cause))?;
        let firsts = routes
            .ids()
            .filter(|&id| routes.nodes_in(routes.cluster_of(id))[0] == id);
        let home = |first| {
            let cluster = routes.cluster_of(first);
            let node = routes.home(cluster, hash);
            Home {
                cluster: config.node(first).cluster.clone(),
                node: node.map(|node| config.node(node).name.clone()),
                pinned: node.is_some() && node == routes.tables(cluster).1.get(hash),
            }
        };
        Ok(Self {
            hash: format!("{hash:016x}"),
            homes: firsts.map(home).collect(),
        })
    }
}

impl fmt::Display for Location {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.hash)?;
        for Home {
            cluster,
            node,
            pinned,
        } in &self.homes
        {
            let colon = if cluster.is_empty() { "" } else { ":" };
            let node = node.as_deref().unwrap_or("(none)");
            let pinned = if *pinned { " (pinned)" } else { "" };
            write!(out, " {}{colon}{node}{pinned}", cluster.escape_debug())?;
        }
        Ok(())
    }
}
