//! The last drain or undo of each node, in a form that members merge: the last writer wins.
//!
//! An entry overrides the file until the file catches up with it, as in [`Drains::settle`]. It is
//! kept after that, so that it still beats the older entry of a member that was away.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::str::FromStr;
use std::time::{SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result, ensure};
use cluster::Config;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh64::Xxh64;

use crate::drains::Drains;

/// The most entries kept for nodes that are not in the file, which bounds the rest.
const MAX_ABSENT: usize = 1024;
/// No node's name is longer.
const MAX_NAME_BYTES: usize = 63;
/// A century: no clock is that wrong, and every stamp that is taken leaves room for a later one.
const MAX_LEAD_MS: u64 = 100 * 365 * 24 * 3_600_000;

/// A hybrid timestamp: milliseconds since 1970, or more if that is what it takes to be the latest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize, Serialize)]
pub(crate) struct Stamp(u64);

impl Stamp {
    /// Of a drain saved by a release that kept no trace of an undo, and so may be long undone.
    const UNKNOWN: Self = Self(0);

    pub(crate) fn after(latest: Option<Self>) -> Self {
        let latest = latest.unwrap_or(Self::UNKNOWN);
        Self(now_ms().max(latest.0.saturating_add(1)))
    }

    fn is_plausible(self) -> bool {
        (1..=now_ms().saturating_add(MAX_LEAD_MS)).contains(&self.0)
    }
}

fn now_ms() -> u64 {
    let now = SystemTime::now().duration_since(UNIX_EPOCH);
    now.unwrap_or_default().as_millis() as u64
}

impl fmt::Display for Stamp {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

impl FromStr for Stamp {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        let stamp = text.parse().ok().map(Self);
        (stamp.filter(|stamp| stamp.is_plausible())).context("a stamp is milliseconds since 1970")
    }
}

/// How far the file has caught up with an entry. It only ever moves on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
enum Phase {
    /// It overrides a file that says otherwise.
    Standing,
    /// This member's file has come to agree, or has lost the node. Others' files may not have yet.
    Settled,
    /// Some member's file has since said otherwise, so the file rules everywhere.
    Lapsed,
}

/// Of two, the greater wins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize, Serialize)]
struct Entry {
    stamp: Stamp,
    drained: bool,
    phase: Phase,
}

impl Entry {
    fn contradicts(self, config: &Config, node: &str) -> bool {
        let node = config.node_id(node);
        node.is_some_and(|node| config.node(node).drained != self.drained)
    }
}

/// An entry for each node that has been drained or put back. Every `config` here is as written.
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
pub(crate) struct DrainLog(BTreeMap<String, Entry>);

impl DrainLog {
    /// Takes in the drains that were saved with no log.
    pub(crate) fn adopt(&mut self, saved: &Drains) {
        for (node, drained) in saved.iter() {
            self.0.entry(node.to_owned()).or_insert(Entry {
                stamp: Stamp::UNKNOWN,
                drained,
                phase: Phase::Standing,
            });
        }
    }

    pub(crate) fn stamp(&self, node: &str) -> Option<Stamp> {
        self.0.get(node).map(|entry| entry.stamp)
    }

    /// Takes an operator's word, unless a later one says otherwise.
    pub(crate) fn record(
        &mut self,
        node: &str,
        drained: bool,
        stamp: Stamp,
        config: &Config,
    ) -> Result<()> {
        // Settled at once, if the file agrees.
        let phase = Phase::Settled;
        let entry = Entry {
            stamp,
            drained,
            phase,
        };
        let stands = self.take(node.to_owned(), entry, config).drained == drained;
        ensure!(stands, "a later drain or undo of {node} says otherwise");
        Ok(())
    }

    /// Takes what is news in another member's log. Entries for unknown nodes are kept too, since
    /// this member's file may be the older one.
    pub(crate) fn merge(&mut self, theirs: Self, config: &Config) {
        for (node, entry) in theirs.0 {
            if node.len() <= MAX_NAME_BYTES && entry.stamp.is_plausible() {
                self.take(node, entry, config);
            }
        }
        self.trim(config);
    }

    /// Gives the winner.
    fn take(&mut self, node: String, mut entry: Entry, config: &Config) -> Entry {
        if entry.phase == Phase::Settled && entry.contradicts(config, &node) {
            entry.phase = Phase::Standing;
        }
        let held = self.0.entry(node).or_insert(entry);
        *held = entry.max(*held);
        *held
    }

    /// Follows a change of the file, over which the drains were `before`.
    pub(crate) fn follow(&mut self, before: &Drains, config: &Config) {
        // An entry that was only heard of does not settle: the file that agrees may be a stale one.
        let was_in_force: BTreeSet<_> = before.iter().map(|(node, _)| node).collect();
        for (node, entry) in &mut self.0 {
            entry.phase = match (entry.phase, entry.contradicts(config, node)) {
                (Phase::Standing, false) if was_in_force.contains(node.as_str()) => Phase::Settled,
                (Phase::Settled, true) => Phase::Lapsed,
                (phase, _) => phase,
            };
        }
        self.trim(config);
    }

    /// Forgets the oldest entries of nodes that are not in the file.
    fn trim(&mut self, config: &Config) {
        let mut absent: Vec<_> = (self.0.iter())
            .filter(|(node, _)| config.node_id(node).is_none())
            .map(|(node, entry)| (entry.stamp, node.clone()))
            .collect();
        absent.sort_unstable();
        for (_, node) in absent.iter().rev().skip(MAX_ABSENT) {
            self.0.remove(node);
        }
    }

    /// Where it overrides this file.
    pub(crate) fn drains(&self, config: &Config) -> Drains {
        (self.0.iter())
            .filter(|(node, entry)| {
                entry.phase == Phase::Standing && entry.contradicts(config, node)
            })
            .map(|(node, entry)| (node.clone(), entry.drained))
            .collect()
    }

    /// The part that other members may take.
    pub(crate) fn shared(&self) -> Self {
        let mut shared = self.clone();
        shared.0.retain(|_, entry| entry.stamp != Stamp::UNKNOWN);
        shared
    }

    pub(crate) fn digest(&self) -> String {
        let mut digest = Xxh64::new(0);
        for (node, entry) in &self.0 {
            digest.update(node.as_bytes());
            digest.update(&[0, entry.drained.into(), entry.phase as u8]);
            digest.update(&entry.stamp.0.to_le_bytes());
        }
        format!("{:016x}", digest.digest())
    }
}

#[cfg(test)]
mod tests;
