//! Members' answers to a revision, and the wait for them.
//!
//! An etcd that is rebuilt or restored uses revision numbers again, so a high number in an answer
//! does not by itself show that the member has taken a change.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{Contents, Entry, Etcd, Published, bytes};
use crate::Contact;
use crate::outcome::{Failure, Outcome};

const CONFIRM_INTERVAL: Duration = Duration::from_millis(100);
const REPORT_ATTEMPTS: usize = 4;

/// A member's answer to a revision. Other releases read and write it too.
#[derive(Debug, Deserialize, Serialize)]
struct Acknowledgement {
    /// The revision that it runs.
    revision: u64,
    /// A later revision that it would not run, and why.
    refused: Option<(u64, String)>,
}

/// What an acknowledgement says of one change.
enum Verdict {
    Taken(u64),
    Refused(String),
    Pending(String),
}

impl Acknowledgement {
    /// For one that etcd took at revision `written`, in a cluster that is now at `newest`.
    fn verdict(&self, wanted: u64, written: u64, newest: u64) -> Verdict {
        let running = self.revision;
        let answered = self.refused.as_ref().map_or(running, |refused| refused.0);
        let is_of_this_etcd = answered < written && answered <= newest;
        if !is_of_this_etcd || (answered < wanted && running >= wanted) {
            return Verdict::Pending(format!(
                "last reported revision {running} of an earlier etcd"
            ));
        }
        match &self.refused {
            _ if answered < wanted => Verdict::Pending(format!("last reported revision {running}")),
            Some((_, cause)) if !(wanted..answered).contains(&running) => {
                Verdict::Refused(format!("refused revision {answered}: {cause}"))
            }
            _ => Verdict::Taken(running),
        }
    }
}

impl Etcd {
    /// Waits until every member has taken or refused a change, and gives the revision of each.
    pub fn confirm(&self, change: &Published, patience: Duration) -> Result<Outcome<u64>> {
        let start = Instant::now();
        loop {
            let mut verdicts = self.verdicts(change.revision)?;
            let (mut outcome, mut is_waiting) = (Outcome::default(), false);
            for Contact { name, .. } in Contact::all(&change.config) {
                match verdicts.remove(&name) {
                    Some(Verdict::Taken(revision)) => drop(outcome.done.insert(name, revision)),
                    Some(Verdict::Refused(error)) => outcome.failed.push(Failure { name, error }),
                    Some(Verdict::Pending(error)) => {
                        is_waiting = true;
                        outcome.failed.push(Failure { name, error });
                    }
                    None => outcome.unstarted.push(name),
                }
            }
            if !is_waiting || start.elapsed() >= patience {
                return Ok(outcome);
            }
            std::thread::sleep(CONFIRM_INTERVAL);
        }
    }

    /// Sees that etcd holds a member's answer to `contents`: that it runs them, or else the revision
    /// that it runs and why. Says whether etcd still holds `contents`.
    pub(crate) fn acknowledge(
        &self,
        member: &str,
        contents: &Contents,
        refusal: Option<(u64, &str)>,
    ) -> Result<bool> {
        let number = contents.number();
        let value = serde_json::to_vec(&Acknowledgement {
            revision: match refusal {
                None => number,
                Some((running, _)) if running < number => running,
                // It is an earlier etcd's number, which an older `apply` would take for consent.
                Some(_) => 0,
            },
            refused: refusal.map(|(_, cause)| (number, cause.to_owned())),
        })?;
        let suffix = format!("/members/{member}");
        // It ends on a read of the values: any call may fail over to an etcd with the same numbers.
        for _ in 0..REPORT_ATTEMPTS {
            let mut reads = self.get_both(false);
            reads.push(json!({ "request_range": { "key": self.key(&suffix) } }));
            let reply = self.0.call("kv/txn", json!({ "success": reads }))?;
            let held = Entry::of(&reply["responses"][2]["response_range"]["kvs"][0]);
            let is_current = self.contents(&reply).is_same_as(contents);
            if !is_current || (held.value == value && held.revision > number) {
                return Ok(is_current);
            }
            let mut compare = self.both_unchanged(contents);
            compare.push(self.unchanged(&suffix, &held));
            let swap = json!({ "compare": compare, "success": [self.put(&suffix, &value)] });
            self.0.call("kv/txn", swap)?;
        }
        bail!("{self}{suffix} keeps changing; do two members have this name?")
    }

    fn verdicts(&self, wanted: u64) -> Result<BTreeMap<String, Verdict>> {
        // '0' follows '/'.
        let members = json!({ "key": self.key("/members/"), "range_end": self.key("/members0") });
        let mut reads = self.get_both(true);
        reads.push(json!({ "request_range": members }));
        let reply = self.0.call("kv/txn", json!({ "success": reads }))?;
        let newest = self.contents(&reply).number();
        let verdict = |pair: &Value| {
            let (key, entry) = (
                String::from_utf8(bytes(&pair["key"])).ok()?,
                Entry::of(pair),
            );
            let ack: Acknowledgement = serde_json::from_slice(&entry.value).ok()?;
            let verdict = ack.verdict(wanted, entry.revision, newest);
            Some((key.rsplit('/').next()?.to_owned(), verdict))
        };
        let pairs = reply["responses"][2]["response_range"]["kvs"].as_array();
        Ok(pairs.into_iter().flatten().filter_map(verdict).collect())
    }
}
