//! The commands that act on a running cluster.

pub(crate) mod apply;
pub(crate) mod demand;
pub(crate) mod drain;
pub(crate) mod purge;
pub(crate) mod reload;
pub(crate) mod status;

use std::net::SocketAddr;

use anyhow::{Context, Result, bail};
use control::{Etcd, Failure, Fleet, Outcome, Published, Source};
use output::print;
use serde_json::{Value, json};

use crate::address;

/// How a command finds the members.
#[derive(Debug, clap::Args)]
struct ClusterArgs {
    /// The cluster file: a path, or etcd://HOST:PORT/KEY
    #[arg(long, value_name = "SOURCE", env = "HASHROUTE_CONFIG")]
    config: Option<Source>,
    /// Learn the members from the admin API of any one of them [default: 127.0.0.1:9363]
    #[arg(long, visible_alias = "admin-listen", value_name = "ADDRESS", value_parser = address::tcp)]
    admin: Option<SocketAddr>,
}

impl ClusterArgs {
    fn source(&self) -> Option<&Source> {
        self.config.as_ref().filter(|_| self.admin.is_none())
    }

    fn fleet(&self) -> Result<Fleet> {
        match self.source() {
            Some(source) => Fleet::of(&*source.load()?),
            None => Fleet::around(self.admin),
        }
    }
}

/// How long a change in etcd is watched for.
#[derive(Debug, clap::Args)]
struct WaitArgs {
    /// With etcd: how long to wait for the members to take the change; 0s not to wait
    #[arg(long, value_name = "TIME", default_value = "5s")]
    wait: humantime::Duration,
}

impl WaitArgs {
    fn confirm(&self, etcd: &Etcd, change: &Published) -> Result<Outcome<u64>> {
        if self.wait.is_zero() {
            return Ok(Outcome::default());
        }
        etcd.confirm(change, *self.wait)
            .with_context(|| format!("revision {} is published", change.revision))
    }
}

/// Prints `text`, or else `facts` as JSON with the members in it. Fails if any member did.
fn conclude<T>(outcome: &Outcome<T>, is_json: bool, mut facts: Value, text: &str) -> Result<()> {
    facts["done"] = json!(outcome.done.keys().collect::<Vec<_>>());
    facts["failed"] = json!(outcome.failed);
    facts["unstarted"] = json!(outcome.unstarted);
    if is_json {
        print(&format!("{facts:#}\n"))?;
    } else if outcome.unstarted.is_empty() {
        print(&format!("{text}\n"))?;
    } else {
        print(&format!(
            "{text}; no word yet from {}\n",
            outcome.unstarted.join(", ")
        ))?;
    }
    name_failures(&outcome.failed)
}

fn name_failures(failed: &[Failure]) -> Result<()> {
    if failed.is_empty() {
        return Ok(());
    }
    let line = |Failure { name, error }: &Failure| format!("\n  {name}: {error}");
    let lines = failed.iter().map(line).collect::<Vec<_>>().concat();
    bail!(
        "{} could not be reached or refused:{lines}",
        members(failed.len())
    )
}

fn members(count: usize) -> String {
    output::count(count, "member")
}
