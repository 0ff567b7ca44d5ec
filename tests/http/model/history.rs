//! What happened in a run, and the two rules that every response must keep.

use std::fmt::Write;
use std::time::Instant;

use super::content::{self, Stamp};

/// How many of an object's changes a report shows.
const SHOWN: usize = 5;

/// What is wrong with a response that the test picks out.
type Rule<'a> = (&'a str, &'a dyn Fn(&Read) -> bool);

/// A GET and its response.
pub(super) struct Read {
    pub(super) node: usize,
    pub(super) object: usize,
    pub(super) user: Option<&'static str>,
    pub(super) began: Instant,
    /// `None` if the body is none that the origin could have sent.
    pub(super) stamps: Option<Vec<Stamp>>,
    pub(super) is_hit: bool,
    /// The rest, for a report.
    pub(super) detail: String,
}

/// An invalidation that was acknowledged.
pub(super) struct Change {
    pub(super) object: usize,
    /// All versions before this one are forbidden.
    pub(super) version: u64,
    /// The node that was told, unless all that run were.
    pub(super) node: Option<usize>,
    pub(super) ended: Instant,
    pub(super) how: String,
}

/// A time for which one node could not reach the others, until all found each other up again.
pub(super) struct Cut {
    pub(super) node: usize,
    pub(super) began: Instant,
    pub(super) healed: Instant,
}

impl Cut {
    fn hides(&self, change: &Change, read: &Read) -> bool {
        let is_across = |node| (node == self.node) != (read.node == self.node);
        change.node.is_some_and(is_across) && self.began < change.ended && read.began < self.healed
    }
}

#[derive(Default)]
pub(super) struct History {
    pub(super) reads: Vec<Read>,
    pub(super) changes: Vec<Change>,
    pub(super) cuts: Vec<Cut>,
    /// What was done to the nodes.
    pub(super) events: Vec<(Instant, String)>,
}

impl History {
    /// Describes the first response that broke each rule, and says how many did.
    pub(super) fn faults(&self) -> Vec<String> {
        let rules: [Rule<'_>; 3] = [
            ("were not of the URL asked for", &is_garbled),
            ("held another user's content", &is_leaked),
            ("held invalidated content", &|read| self.is_outdated(read)),
        ];
        let fault = |(fault, breaks): Rule<'_>| {
            let wrong: Vec<_> = self.reads.iter().filter(|read| breaks(read)).collect();
            let story = self.story(wrong.iter().min_by_key(|read| read.began)?);
            let (wrong, all) = (wrong.len(), self.reads.len());
            Some(format!(
                "{wrong} of {all} responses {fault}. The first:\n{story}"
            ))
        };
        rules.into_iter().filter_map(fault).collect()
    }

    fn is_outdated(&self, read: &Read) -> bool {
        let oldest = read.stamps.iter().flatten().map(|it| it.version).min();
        self.changes_before(read).any(|change| {
            oldest.is_some_and(|oldest| oldest < change.version)
                && !self.cuts.iter().any(|cut| cut.hides(change, read))
        })
    }

    fn changes_before(&self, read: &Read) -> impl DoubleEndedIterator<Item = &Change> {
        (self.changes.iter()).filter(|it| it.object == read.object && it.ended < read.began)
    }

    /// What led up to a response, with times counted from its request.
    fn story(&self, read: &Read) -> String {
        let events = self.events.iter().filter(|event| event.0 < read.began);
        let mut lines: Vec<_> = events.cloned().collect();
        lines.extend(self.changes_before(read).rev().take(SHOWN).map(|change| {
            let line = format!("v{} acknowledged: {}", change.version, change.how);
            (change.ended, line)
        }));
        lines.sort();
        let mut story = String::new();
        for (time, line) in lines {
            let before = (read.began - time).as_secs_f64();
            let _ = writeln!(story, "  {:8.4} s  {line}", -before);
        }
        let (path, user) = (content::path(read.object), read.user.unwrap_or("anyone"));
        let stamps = read.stamps.as_deref().unwrap_or_default();
        format!(
            "{story}    0      s  GET {path} at n{} as {user} gave {stamps:?}: {}\n",
            read.node, read.detail
        )
    }
}

fn is_garbled(read: &Read) -> bool {
    (read.stamps.as_ref()).is_none_or(|stamps| stamps.iter().any(|it| it.object != read.object))
}

fn is_leaked(read: &Read) -> bool {
    let mut users = read.stamps.iter().flatten().map(|stamp| stamp.user);
    users.any(|user| user.is_some() && user != read.user)
}
