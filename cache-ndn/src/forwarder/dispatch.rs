//! Work that goes on later: in the shard that owns its name, or once the disk has answered.

use std::sync::Arc;

use cache_node::invalidation::TrustEpoch;
use cache_policy::strategy::{Member, Next, Note};
use cache_store::Entry;

use crate::request::Request;

/// How far an Interest has come.
pub(crate) enum Stage {
    /// The disk has answered a look-up by exact name, or else by prefix.
    Read {
        by_prefix: bool,
        before: TrustEpoch,
        entry: Option<Entry>,
    },
    /// The store does not have it.
    Missed,
    /// The strategy has chosen its next stop.
    Routed(Next),
}

pub(crate) enum Task<D> {
    Interest {
        wire: Vec<u8>,
        request: Request<D>,
        stage: Stage,
    },
    /// The disk has read an object that is to go to another node.
    Transfer {
        to: Member,
        hash: u64,
        note: Note,
        entry: Entry,
    },
}

/// Queues a task for the shard with this index, and says whether there was room.
type Post<D> = dyn Fn(usize, Task<D>) -> bool + Send + Sync;

/// One shard's way to give tasks to itself and the others.
#[derive(Clone)]
pub(crate) struct Dispatcher<D> {
    own: usize,
    shards: usize,
    post: Arc<Post<D>>,
}

impl<D> Dispatcher<D> {
    /// For shard `own` of `shards`.
    pub(crate) fn new(
        own: usize,
        shards: usize,
        post: impl Fn(usize, Task<D>) -> bool + Send + Sync + 'static,
    ) -> Self {
        Self {
            own,
            shards,
            post: Arc::new(post),
        }
    }

    /// The shard whose PIT has the names with this key, unless that is this one.
    pub(super) fn other_owner(&self, shard_key: u16) -> Option<usize> {
        Some(usize::from(shard_key) % self.shards).filter(|&owner| owner != self.own)
    }

    pub(super) fn post(&self, shard: usize, task: Task<D>) -> bool {
        (self.post)(shard, task)
    }

    /// If the queue is full the task is lost, and a client asks again.
    pub(super) fn post_to_own(&self, task: Task<D>) {
        self.post(self.own, task);
    }
}
