//! The cluster file in etcd.
//!
//! `KEY` holds the file, `KEY/drains` the drains, and `KEY/members/NAME` what each member runs.
//! The cluster's revision is the later of the first two keys' revisions.

mod credentials;
mod gateway;
mod url;

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use cluster::Config;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::Contact;
use crate::drains::Drains;
use crate::outcome::{Failure, Outcome};
use crate::revision::Revision;
use gateway::Gateway;

/// etcd's own default bound on a request, less room for the rest of the transaction.
const MAX_DOCUMENT_BYTES: usize = (1536 - 64) << 10;
const DRAIN_ATTEMPTS: usize = 20;
const CONFIRM_INTERVAL: Duration = Duration::from_millis(100);

/// A cluster file kept in etcd.
#[derive(Clone)]
pub struct Etcd(Arc<Gateway>);

/// A change that etcd has taken.
#[derive(Clone, Debug)]
pub struct Published {
    /// The cluster's revision now.
    pub revision: u64,
    /// False if etcd held the same already.
    pub changed: bool,
    config: Arc<Config>,
}

/// The file and the drains, as of one moment.
pub(crate) struct Contents {
    url: String,
    /// etcd's revision at that moment, from which a watch carries on.
    pub(crate) as_of: u64,
    document: Entry,
    drains: Entry,
}

/// An absent key has revision 0.
#[derive(Default)]
struct Entry {
    revision: u64,
    value: Vec<u8>,
}

/// A member's answer to a revision.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub(crate) struct Acknowledgement {
    /// The revision that it runs.
    pub(crate) revision: u64,
    /// A later revision that it would not run, and why.
    pub(crate) refused: Option<(u64, String)>,
}

impl Etcd {
    /// Validates a file and publishes it, if the cluster is still at the `expected` revision (0 for
    /// none), or else at the one read just before. Drains stay in force.
    pub fn publish(&self, document: &[u8], expected: Option<u64>) -> Result<Published> {
        let config = Arc::new(Config::from_bytes(document)?);
        ensure!(
            document.len() <= MAX_DOCUMENT_BYTES,
            "the file has {} bytes, and etcd takes {MAX_DOCUMENT_BYTES}; use fewer pins, or a file on each machine",
            document.len()
        );
        let before = self.read()?;
        let mut revision = before.number();
        if let Some(expected) = expected.filter(|&expected| expected != revision) {
            bail!("{self} is at revision {revision}, not {expected}; nothing was changed");
        }
        let mut drains = before.drains().unwrap_or_default();
        drains.settle(&config);
        let changed = before.document.value != document || before.drains().is_err();
        if changed {
            revision = self
                .swap(&before, Some(document), &drains)?
                .with_context(|| {
                    format!("{self} changed at the same moment; look at it, and apply again")
                })?;
        }
        Ok(Published {
            revision,
            changed,
            config,
        })
    }

    /// Records that a node is drained, or is not.
    pub fn drain(&self, node: &str, drained: bool) -> Result<Published> {
        for _ in 0..DRAIN_ATTEMPTS {
            let before = self.read()?;
            let current = before.revision()?;
            let mut drains = current.drains.clone();
            drains.set(&current.written, node, drained)?;
            let changed = drains != current.drains;
            let revision = if changed {
                self.swap(&before, None, &drains)?
            } else {
                Some(before.number())
            };
            if let Some(revision) = revision {
                return Ok(Published {
                    revision,
                    changed,
                    config: current.written,
                });
            }
        }
        bail!("{self} keeps changing; try again")
    }

    /// Waits until every member has taken or refused a change, and gives the revision of each.
    pub fn confirm(&self, change: &Published, patience: Duration) -> Result<Outcome<u64>> {
        let (start, wanted) = (Instant::now(), change.revision);
        loop {
            let acks = self.acknowledgements()?;
            let (mut outcome, mut is_waiting) = (Outcome::default(), false);
            for Contact { name, .. } in Contact::all(&change.config) {
                let error = match acks.get(&name) {
                    Some(ack) if ack.revision >= wanted => {
                        outcome.done.insert(name, ack.revision);
                        continue;
                    }
                    Some(Acknowledgement {
                        refused: Some((revision, cause)),
                        ..
                    }) if *revision >= wanted => format!("refused revision {revision}: {cause}"),
                    Some(ack) => {
                        is_waiting = true;
                        format!("last reported revision {}", ack.revision)
                    }
                    None => {
                        outcome.unstarted.push(name);
                        continue;
                    }
                };
                outcome.failed.push(Failure { name, error });
            }
            if !is_waiting || start.elapsed() >= patience {
                return Ok(outcome);
            }
            std::thread::sleep(CONFIRM_INTERVAL);
        }
    }

    /// The key alone: endpoints come and go while the cluster stays the same.
    pub(crate) fn identity(&self) -> String {
        format!("etcd:{}", self.0.url().key)
    }

    pub(crate) fn read(&self) -> Result<Contents> {
        let get = |suffix| json!({ "request_range": { "key": self.key(suffix) } });
        let both = json!({ "success": [get(""), get("/drains")] });
        let reply = self.0.call("kv/txn", &both)?;
        let entry = |at: usize| Entry::of(&reply["responses"][at]["response_range"]["kvs"][0]);
        Ok(Contents {
            url: self.to_string(),
            as_of: number(&reply["header"]["revision"]),
            document: entry(0),
            drains: entry(1),
        })
    }

    /// Blocks until the file or the drains may differ from what they were at revision `as_of`.
    pub(crate) fn wait_for_change(&self, as_of: u64) -> Result<()> {
        let watch = json!({ "create_request": {
            "key": self.key(""),
            "range_end": self.key("/drains\0"),
            "start_revision": as_of + 1,
        }});
        let is_news = |message: &Value| {
            if let Some(cause) = message["cancel_reason"].as_str() {
                bail!("the watch was refused: {cause}");
            }
            // History was compacted, or etcd was restored from a backup.
            let has_gap =
                message["canceled"] == true || number(&message["header"]["revision"]) < as_of;
            Ok(has_gap || message["events"].is_array())
        };
        while !self.0.stream("watch", &watch, is_news)? {}
        Ok(())
    }

    pub(crate) fn report(&self, member: &str, ack: &Acknowledgement) -> Result<()> {
        let value = BASE64_STANDARD.encode(serde_json::to_vec(ack)?);
        let put = json!({ "key": self.key(&format!("/members/{member}")), "value": value });
        self.0.call("kv/put", &put).map(drop)
    }

    fn acknowledgements(&self) -> Result<BTreeMap<String, Acknowledgement>> {
        // '0' follows '/'.
        let range = json!({ "key": self.key("/members/"), "range_end": self.key("/members0") });
        let reply = self.0.call("kv/range", &range)?;
        let ack = |pair: &Value| {
            let key = String::from_utf8(bytes(&pair["key"])).ok()?;
            let ack = serde_json::from_slice(&bytes(&pair["value"])).ok()?;
            Some((key.rsplit('/').next()?.to_owned(), ack))
        };
        let pairs = reply["kvs"].as_array().into_iter().flatten();
        Ok(pairs.filter_map(ack).collect())
    }

    /// Writes if neither key has changed since `before`, and gives the new revision if so.
    fn swap(
        &self,
        before: &Contents,
        document: Option<&[u8]>,
        drains: &Drains,
    ) -> Result<Option<u64>> {
        let same = |suffix, entry: &Entry| json!({ "key": self.key(suffix), "target": "MOD", "mod_revision": entry.revision });
        let put = |suffix, value: &[u8]| json!({ "request_put": { "key": self.key(suffix), "value": BASE64_STANDARD.encode(value) } });
        let mut puts = vec![put("/drains", &serde_json::to_vec(drains)?)];
        puts.extend(document.map(|document| put("", document)));
        let compare = [same("", &before.document), same("/drains", &before.drains)];
        let swap = json!({ "compare": compare, "success": puts });
        let reply = self.0.call("kv/txn", &swap)?;
        Ok((reply["succeeded"] == true).then(|| number(&reply["header"]["revision"])))
    }

    fn key(&self, suffix: &str) -> String {
        BASE64_STANDARD.encode(format!("{}{suffix}", self.0.url().key))
    }
}

impl Contents {
    pub(crate) fn number(&self) -> u64 {
        self.document.revision.max(self.drains.revision)
    }

    pub(crate) fn revision(&self) -> Result<Revision> {
        ensure!(
            self.document.revision != 0,
            "{} holds no cluster file; publish one with `hashroute apply`",
            self.url
        );
        let config = Config::from_bytes(&self.document.value).context(self.url.clone())?;
        Ok(Revision {
            id: self.number().to_string(),
            written: Arc::new(config),
            drains: self.drains()?,
        })
    }

    fn drains(&self) -> Result<Drains> {
        if self.drains.revision == 0 {
            return Ok(Drains::default());
        }
        serde_json::from_slice(&self.drains.value)
            .with_context(|| format!("{}/drains is damaged; apply the file again", self.url))
    }
}

impl Entry {
    fn of(pair: &Value) -> Self {
        Self {
            revision: number(&pair["mod_revision"]),
            value: bytes(&pair["value"]),
        }
    }
}

/// The gateway writes 64-bit numbers as strings, and leaves out zeros.
fn number(value: &Value) -> u64 {
    let text = value.as_str().unwrap_or_default();
    text.parse().unwrap_or_default()
}

fn bytes(value: &Value) -> Vec<u8> {
    let text = value.as_str().unwrap_or_default();
    BASE64_STANDARD.decode(text).unwrap_or_default()
}

impl FromStr for Etcd {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        Ok(Self(Arc::new(Gateway::new(text.parse()?))))
    }
}

impl fmt::Display for Etcd {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.url().fmt(out)
    }
}

impl fmt::Debug for Etcd {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, out)
    }
}
