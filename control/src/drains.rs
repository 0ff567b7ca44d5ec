//! What `hashroute drain` has said, over and above the cluster file.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Context, Result};
use cluster::Config;
use serde::{Deserialize, Serialize};

/// The nodes whose `drained` is not what the file says, and what it is instead.
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
pub(crate) struct Drains(BTreeMap<String, bool>);

impl FromIterator<(String, bool)> for Drains {
    fn from_iter<T: IntoIterator<Item = (String, bool)>>(drains: T) -> Self {
        Self(drains.into_iter().collect())
    }
}

impl Drains {
    pub(crate) fn iter(&self) -> impl Iterator<Item = (&str, bool)> {
        (self.0.iter()).map(|(node, &drained)| (node.as_str(), drained))
    }

    pub(crate) fn set(&mut self, config: &Config, node: &str, drained: bool) -> Result<()> {
        config
            .node_id(node)
            .with_context(|| format!("no node is named {node:?}"))?;
        self.0.insert(node.to_owned(), drained);
        self.settle(config);
        Ok(())
    }

    /// Forgets nodes that left the file, or that the file now agrees about, so that it rules again.
    pub(crate) fn settle(&mut self, config: &Config) {
        self.0.retain(|name, drained| {
            let node = config.node_id(name);
            node.is_some_and(|node| config.node(node).drained != *drained)
        });
    }

    /// The file with these drains in it.
    pub(crate) fn over(&self, config: &Arc<Config>) -> Arc<Config> {
        let mut config = config.clone();
        for (name, &drained) in &self.0 {
            if let Some(node) = config.node_id(name) {
                Arc::make_mut(&mut config).nodes[usize::from(node)].drained = drained;
            }
        }
        config
    }
}
