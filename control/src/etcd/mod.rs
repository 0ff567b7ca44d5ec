//! The cluster file in etcd.
//!
//! `KEY` holds the file, `KEY/drains` the drains, and `KEY/members/NAME` what each member runs.
//! The cluster's revision is the later of the first two keys' revisions.

mod acknowledgement;
mod credentials;
mod gateway;
mod session;
mod url;
mod watch;

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use cluster::Config;
use serde_json::{Value, json};

use crate::drains::Drains;
use crate::revision::Revision;
use gateway::Gateway;

/// etcd's own default bound on a request, less room for the rest of the transaction.
const MAX_DOCUMENT_BYTES: usize = (1536 - 64) << 10;
const DRAIN_ATTEMPTS: usize = 20;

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
    as_of: u64,
    document: Entry,
    drains: Entry,
}

/// An absent key has revision 0.
#[derive(PartialEq, Eq)]
struct Entry {
    revision: u64,
    value: Vec<u8>,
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

    /// The key alone: endpoints come and go while the cluster stays the same.
    pub(crate) fn identity(&self) -> String {
        format!("etcd:{}", self.0.url().key)
    }

    pub(crate) fn read(&self) -> Result<Contents> {
        let both = json!({ "success": self.get_both(false) });
        Ok(self.contents(&self.0.call("kv/txn", both)?))
    }

    /// Writes if neither key has changed since `before`, and gives the new revision if so.
    fn swap(
        &self,
        before: &Contents,
        document: Option<&[u8]>,
        drains: &Drains,
    ) -> Result<Option<u64>> {
        let drains = serde_json::to_vec(drains)?;
        let mut puts = vec![self.put("/drains", &drains)];
        puts.extend(document.map(|document| self.put("", document)));
        let swap = json!({
            "compare": self.both_unchanged(before),
            "success": puts,
            "failure": self.get_both(false),
        });
        let reply = self.0.call("kv/txn", swap)?;
        if reply["succeeded"] == true {
            return Ok(Some(number(&reply["header"]["revision"])));
        }
        // It may have lost to a copy of itself, sent to a server that was slow to answer.
        let now = self.contents(&reply);
        let is_written = now.drains.value == drains
            && now.document.value == document.unwrap_or(&before.document.value);
        Ok(is_written.then(|| now.number()))
    }

    /// The operations that read the file and the drains, or their revisions alone.
    fn get_both(&self, keys_only: bool) -> Vec<Value> {
        let get = |suffix| json!({ "request_range": { "key": self.key(suffix), "keys_only": keys_only } });
        vec![get(""), get("/drains")]
    }

    /// Reads the reply to a transaction that starts with [`Self::get_both`].
    fn contents(&self, reply: &Value) -> Contents {
        let entry = |at: usize| Entry::of(&reply["responses"][at]["response_range"]["kvs"][0]);
        Contents {
            url: self.to_string(),
            as_of: number(&reply["header"]["revision"]),
            document: entry(0),
            drains: entry(1),
        }
    }

    fn both_unchanged(&self, since: &Contents) -> Vec<Value> {
        vec![
            self.unchanged("", &since.document),
            self.unchanged("/drains", &since.drains),
        ]
    }

    fn unchanged(&self, suffix: &str, since: &Entry) -> Value {
        json!({ "key": self.key(suffix), "target": "MOD", "mod_revision": since.revision })
    }

    fn put(&self, suffix: &str, value: &[u8]) -> Value {
        json!({ "request_put": { "key": self.key(suffix), "value": BASE64_STANDARD.encode(value) } })
    }

    fn key(&self, suffix: &str) -> String {
        BASE64_STANDARD.encode(format!("{}{suffix}", self.0.url().key))
    }
}

impl Contents {
    pub(crate) fn number(&self) -> u64 {
        self.document.revision.max(self.drains.revision)
    }

    /// The number alone does not tell: an etcd that is rebuilt or restored uses numbers again.
    pub(crate) fn is_same_as(&self, other: &Self) -> bool {
        self.document == other.document && self.drains == other.drains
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
