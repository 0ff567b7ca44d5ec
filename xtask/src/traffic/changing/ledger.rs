//! The true version of each changing object, and the oldest that a request may still get.

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;
use std::sync::{Mutex, MutexGuard};
use std::time::Instant;

/// The changes kept for each object: more than are made during any one request or fault.
const KEPT: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Object {
    Http(u64),
    /// All the NDN names, which change together.
    Ndn,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Revision {
    pub(super) version: u64,
    /// The version that its `ETag` names.
    pub(super) tag: u64,
}

/// An invalidation that was acknowledged.
struct Change {
    version: u64,
    /// The node that was told, unless all that run were.
    node: Option<IpAddr>,
    ended: Instant,
}

struct Cut {
    node: IpAddr,
    began: Instant,
    healed: Option<Instant>,
}

#[derive(Default)]
struct Entries {
    revisions: BTreeMap<Object, Revision>,
    changes: BTreeMap<Object, VecDeque<Change>>,
    cuts: Vec<Cut>,
}

#[derive(Default)]
pub(crate) struct Ledger(Mutex<Entries>);

impl Ledger {
    fn entries(&self) -> MutexGuard<'_, Entries> {
        self.0.lock().expect("no holder panics")
    }

    pub(super) fn current(&self, object: Object) -> Revision {
        *self.entries().revisions.entry(object).or_default()
    }

    /// Changes an object at its origin, and gives the new version.
    pub(super) fn revise(&self, object: Object, keeps_tag: bool) -> u64 {
        let mut entries = self.entries();
        let revision = entries.revisions.entry(object).or_default();
        revision.version += 1;
        if !keeps_tag {
            revision.tag = revision.version;
        }
        revision.version
    }

    /// Forbids earlier versions to the requests that begin from now on.
    pub(super) fn acknowledge(&self, object: Object, version: u64, node: Option<IpAddr>) {
        let mut entries = self.entries();
        let changes = entries.changes.entry(object).or_default();
        if changes.len() == KEPT {
            changes.pop_front();
        }
        changes.push_back(Change {
            version,
            node,
            ended: Instant::now(),
        });
    }

    /// From now on, this node and the others may not hear of each other's invalidations.
    pub(crate) fn begin_cut(&self, node: IpAddr) {
        self.entries().cuts.push(Cut {
            node,
            began: Instant::now(),
            healed: None,
        });
    }

    /// Call it once all find each other up.
    pub(crate) fn end_cut(&self) {
        if let Some(cut) = self.entries().cuts.last_mut() {
            cut.healed = Some(Instant::now());
        }
    }

    /// The oldest version that a request may get, which began then at `node`, or at a router.
    pub(super) fn oldest(&self, object: Object, node: Option<IpAddr>, began: Instant) -> u64 {
        let entries = self.entries();
        let is_hidden = |change: &Change| {
            let cuts = entries.cuts.iter().rev();
            let mut open = cuts.take_while(|cut| cut.healed.is_none_or(|healed| began < healed));
            open.any(|cut| {
                let is_across = |told| (told == cut.node) != (node == Some(cut.node));
                cut.began < change.ended && change.node.is_some_and(is_across)
            })
        };
        let changes = entries.changes.get(&object).into_iter().flatten();
        let binding = changes.filter(|change| change.ended < began && !is_hidden(change));
        binding.map(|change| change.version).max().unwrap_or(0)
    }
}
