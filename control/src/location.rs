//! Where a name lives.

use std::fmt;

use anyhow::{Result, anyhow};
use cluster::Routes;
use serde::Serialize;

use crate::Target;
use crate::explanation::Explanation;

/// A name's hash and homes. It is shown as the hash, then the homes, on one line, and any
/// explanation under that.
#[derive(Debug, Serialize)]
pub struct Location {
    /// The steering hash, in hexadecimal.
    pub(crate) hash: String,
    /// One for each cluster.
    pub(crate) homes: Vec<Home>,
    /// How a request for it is handled, if it is a URL and that was asked for.
    #[serde(skip_serializing_if = "Option::is_none")]
    request: Option<Explanation>,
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
        let hash = routes
            .keys()
            .steering_hash(name.trim())
            .map_err(|cause| anyhow!(cause))?;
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
            request: None,
        })
    }

    /// The same, and for a URL how a request with cookies of these names is handled.
    pub fn explain(routes: &Routes, name: &str, cookies: &[String]) -> Result<Self> {
        let mut location = Self::find(routes, name)?;
        if let Target::Http(url) = name.parse()? {
            location.request = Some(Explanation::of(routes, &url, cookies));
        }
        Ok(location)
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
        self.request.iter().try_for_each(|request| request.fmt(out))
    }
}
