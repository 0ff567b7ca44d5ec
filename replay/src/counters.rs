//! What the members have counted.

use std::collections::BTreeMap;

use anyhow::{Context, Result, bail};
use cluster::Config;
use control::{Fleet, Totals};

/// By member.
pub(crate) struct Counters(pub(crate) BTreeMap<String, Totals>);

impl Counters {
    pub(crate) fn read(config: &Config) -> Result<Self> {
        let overview = Fleet::of(config)?.overview();
        if let Some(failure) = overview.failed.first() {
            bail!("{} gave no status: {}", failure.name, failure.error);
        }
        let statuses = overview.members.into_iter().filter_map(|row| row.status);
        let totals = statuses.map(|status| (status.name, status.report.totals));
        Ok(Self(totals.collect()))
    }

    pub(crate) fn since(mut self, before: &Self) -> Result<Self> {
        for (name, now) in &mut self.0 {
            let then = before.0.get(name).copied().unwrap_or_default();
            for (count, earlier) in [
                (&mut now.requests, then.requests),
                (&mut now.hits, then.hits),
                (&mut now.origin_fetches, then.origin_fetches),
            ] {
                let added = count.checked_sub(earlier);
                *count = added.with_context(|| format!("{name} restarted during the replay"))?;
            }
        }
        Ok(self)
    }

    pub(crate) fn of(&self, member: &str) -> Totals {
        self.0.get(member).copied().unwrap_or_default()
    }
}
