//! All that the server takes from one snapshot of the cluster, so that shards see it change at once.

use std::sync::Arc;

use cache_node::Snapshot;

use crate::table::fib::Fib;
use crate::transport::ReplyPaths;

pub(crate) struct Routing {
    pub(crate) snapshot: Arc<Snapshot>,
    pub(crate) fib: Fib,
    pub(crate) reply_paths: Arc<ReplyPaths>,
}

impl Routing {
    pub(crate) fn new(snapshot: &Arc<Snapshot>, earlier: Option<&Self>) -> Self {
        let reply_paths = match earlier {
            Some(earlier) if snapshot.has_config_of(&earlier.snapshot) => {
                earlier.reply_paths.clone()
            }
            _ => {
                let earlier = earlier.map(|earlier| &*earlier.reply_paths);
                Arc::new(ReplyPaths::new(snapshot.config(), earlier))
            }
        };
        Self {
            snapshot: snapshot.clone(),
            fib: Fib::new(snapshot.routes()),
            reply_paths,
        }
    }
}
