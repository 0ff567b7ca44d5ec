//! A running member and the revision in force: every change goes through here, one at a time.

use std::sync::Arc;
use std::time::Instant;

use anyhow::{Context, Result, bail, ensure};
use cluster::{Config, Routes};
use parking_lot::Mutex;

use crate::admin::Token;
use crate::drain_log::{DrainLog, Stamp};
use crate::revision::Revision;
use crate::saved::StateFile;
use crate::secret_file::SecretFile;
use crate::status::History;
use crate::{Contact, Member, Metrics, Role, Source, Status, gossip};

const HOT_NAMES: usize = 10;
const VERSION: &str = env!("CARGO_PKG_VERSION");

/// What is settled before a member starts.
pub(crate) struct Identity {
    pub(crate) name: String,
    pub(crate) role: Role,
    /// Absent for `hashroute serve`, which has no file.
    pub(crate) source: Option<(Source, StateFile)>,
    /// Whether the admin API listens beyond loopback.
    pub(crate) is_exposed: bool,
    pub(crate) secret_file: SecretFile,
}

/// A revision, and what follows from it.
#[derive(Clone)]
pub(crate) struct InForce {
    pub(crate) revision: Revision,
    pub(crate) routes: Routes,
    pub(crate) token: Option<Token>,
}

/// How following the source has gone.
#[derive(Clone, Default)]
pub(crate) struct SourceStatus {
    applied: u64,
    refusals: u64,
    refused: Option<String>,
    pub(crate) etcd_error: Option<String>,
}

pub(crate) struct RunningMember {
    pub(crate) identity: Identity,
    pub(crate) member: Arc<dyn Member>,
    pub(crate) source_status: Mutex<SourceStatus>,
    pub(crate) history: Mutex<History>,
    started: Instant,
    in_force: Mutex<InForce>,
    /// Empty unless the source is a file. The drains in force follow from it.
    drain_log: Mutex<DrainLog>,
    /// Held through a change, which may take seconds, while `in_force` stays free to read.
    changing: Mutex<()>,
}

impl InForce {
    pub(crate) fn new(revision: Revision, is_exposed: bool) -> Result<Self> {
        let token = Token::find(revision.written.admin.token_file.as_deref())?;
        if is_exposed && token.is_none() {
            bail!(
                "an admin address beyond loopback needs a token; set HASHROUTE_ADMIN_TOKEN, or token_file under [admin]"
            );
        }
        Ok(Self {
            routes: Routes::new(revision.config()),
            revision,
            token,
        })
    }
}

impl RunningMember {
    pub(crate) fn new(
        identity: Identity,
        in_force: InForce,
        drain_log: DrainLog,
        member: Arc<dyn Member>,
    ) -> Self {
        Self {
            identity,
            source_status: Mutex::default(),
            history: Mutex::new(History::new(member.report().totals)),
            member,
            started: Instant::now(),
            in_force: Mutex::new(in_force),
            drain_log: Mutex::new(drain_log),
            changing: Mutex::default(),
        }
    }

    pub(crate) fn in_force(&self) -> InForce {
        self.in_force.lock().clone()
    }

    pub(crate) fn drain_log(&self) -> DrainLog {
        self.drain_log.lock().clone()
    }

    /// Puts in force what `next` makes of the present revision, or else records why not.
    pub(crate) fn reload(&self, next: impl FnOnce(&Revision) -> Result<Revision>) -> Result<()> {
        let _one_at_a_time = self.changing.lock();
        let before = self.in_force().revision;
        let mut log = self.drain_log();
        let result = next(&before).and_then(|mut next| {
            if let Some((Source::File(_), _)) = self.identity.source {
                log.follow(&before.drains, &next.written);
                next.drains = log.drains(&next.written);
            }
            self.switch(next)
        });
        let cause = result.as_ref().err().map(|error| format!("{error:#}"));
        if let Some(cause) = &cause {
            tracing::error!(%cause, revision = %before.id, "refused the cluster file; the old one stays in force");
            self.source_status.lock().refusals += 1;
        } else {
            let is_news = log != self.drain_log();
            *self.drain_log.lock() = log;
            self.save_or_warn((!is_news).then_some(&before));
        }
        self.source_status.lock().refused = cause;
        result
    }

    /// Takes a node out of the tables, or puts it back. With no `stamp`, it is the latest word.
    pub(crate) fn drain(&self, node: &str, drained: bool, stamp: Option<Stamp>) -> Result<()> {
        match &self.identity.source {
            None => bail!("`hashroute serve` is a single node, with no other to take its names"),
            Some((Source::Etcd(etcd), _)) => etcd.drain(node, drained).map(drop),
            Some((Source::File(_), _)) => {
                if stamp.is_none() {
                    // So that the stamp is later than the others', even if their clocks are ahead.
                    gossip::exchange(self, gossip::MANY);
                }
                let _one_at_a_time = self.changing.lock();
                let (mut log, config) = (self.drain_log(), self.in_force().revision.written);
                ensure!(config.node_id(node).is_some(), "no node is named {node:?}");
                let stamp = stamp.unwrap_or_else(|| Stamp::after(log.stamp(node)));
                log.record(node, drained, stamp, &config)?;
                self.switch_log(log)?;
                self.save(None)
                    .context("the change is in force, but a restart may undo it")
            }
        }
    }

    /// Takes up what is news in other members' logs.
    pub(crate) fn merge_drains(&self, logs: Vec<DrainLog>) -> Result<()> {
        let _one_at_a_time = self.changing.lock();
        let (mut log, config) = (self.drain_log(), self.in_force().revision.written);
        for theirs in logs {
            log.merge(theirs, &config);
        }
        if log != self.drain_log() {
            self.switch_log(log)?;
            self.save_or_warn(None);
        }
        Ok(())
    }

    fn switch_log(&self, log: DrainLog) -> Result<()> {
        let now = self.in_force().revision;
        let drains = log.drains(&now.written);
        if drains != now.drains {
            self.switch(Revision { drains, ..now })?;
        }
        *self.drain_log.lock() = log;
        Ok(())
    }

    fn save_or_warn(&self, before: Option<&Revision>) {
        if let Err(error) = self.save(before) {
            tracing::warn!(cause = %format!("{error:#}"), "a restart will not find this state");
        }
    }

    /// Writes down what a restart needs, unless that is as it was `before`.
    pub(crate) fn save(&self, before: Option<&Revision>) -> Result<()> {
        let now = self.in_force().revision;
        match &self.identity.source {
            Some((Source::Etcd(_), file)) if before.is_none_or(|old| *old != now) => {
                file.write(&now.drains, Some((now.id, now.written.to_toml()?)))
            }
            Some((Source::File(_), file)) if before.is_none_or(|old| old.drains != now.drains) => {
                file.write_log(&now.drains, &self.drain_log())
            }
            _ => Ok(()),
        }
    }

    fn switch(&self, revision: Revision) -> Result<()> {
        let Identity { name, role, .. } = &self.identity;
        let before = self.in_force();
        let next = InForce::new(revision, self.identity.is_exposed)?;
        let (old, new) = (before.routes.config(), next.routes.config());
        let admin = |config: &Config| Contact::admin_of(config, name, *role);
        let address = admin(new)?;
        if new != old {
            (self.identity.secret_file).switch(new, || self.member.apply(new.clone()))?;
            self.source_status.lock().applied += 1;
            let drained = drained(new).join(",");
            tracing::info!(revision = %next.revision.id, %drained, "applied the cluster file");
            if address != admin(old)? {
                tracing::warn!("the admin address changes only at a restart");
            }
        }
        *self.in_force.lock() = next;
        Ok(())
    }

    pub(crate) fn status(&self) -> Status {
        let (report, in_force) = (self.member.report(), self.in_force());
        let (config, source_status) = (in_force.routes.config(), self.source_status.lock().clone());
        let (recent, recent_seconds) = self.history.lock().recent(report.totals);
        Status {
            name: self.identity.name.clone(),
            role: self.identity.role,
            version: VERSION.to_owned(),
            uptime_seconds: self.started.elapsed().as_secs(),
            revision: in_force.revision.id.clone(),
            digest: crate::revision::digest(&in_force.revision.written).ok(),
            refused: source_status.refused,
            etcd_error: source_status.etcd_error,
            secret: self.identity.secret_file.status(),
            drained: drained(config),
            predicted_hit_ratio: config.predicted.get("hit_ratio").copied(),
            recent,
            recent_seconds,
            hot_names: self.member.demand(HOT_NAMES),
            report,
        }
    }

    /// The tables, with the nodes up that this member finds up.
    pub(crate) fn live_routes(&self) -> Routes {
        let (routes, down) = (self.in_force().routes, self.member.report().down);
        routes.with_up(|node| !down.contains(&routes.config().node(node).name))
    }

    pub(crate) fn metrics(&self) -> Metrics {
        let (routes, source_status) = (self.live_routes(), self.source_status.lock().clone());
        let (config, revision) = (routes.config(), self.in_force().revision.id);
        let Identity { name, role, .. } = &self.identity;
        let mut metrics = Metrics::default();
        metrics.gauges(
            "member_info",
            "This member, and the revision of the cluster file that it runs.",
            ["name", "role", "version", "revision"],
            [([name.as_str(), role.label(), VERSION, &revision], 1.0)],
        );
        let uptime = self.started.elapsed().as_secs_f64();
        metrics.gauge("uptime_seconds", "The time since it started.", uptime);
        metrics.counters(
            "config_changes",
            "Changes of the cluster file, drains included.",
            ["result"],
            [
                (["applied"], source_status.applied),
                (["refused"], source_status.refusals),
            ],
        );
        let help = "1 while the newest cluster file is refused.";
        metrics.gauge(
            "config_refused",
            help,
            source_status.refused.is_some().into(),
        );
        if let Some((Source::Etcd(_), _)) = self.identity.source {
            let help = "1 while etcd answers.";
            metrics.gauge("etcd_up", help, source_status.etcd_error.is_none().into());
        }
        let of_nodes = |is: &dyn Fn(u16) -> bool| -> Vec<_> {
            let sample = |id| ([config.node(id).name.as_str()], f64::from(is(id)));
            routes.ids().map(sample).collect()
        };
        let up = of_nodes(&|id| routes.is_up(id));
        metrics.gauges("node_up", "1 if the node answers probes.", ["node"], up);
        let drained = of_nodes(&|id| config.node(id).drained);
        metrics.gauges("node_drained", "1 if it is drained.", ["node"], drained);
        if let Some(&ratio) = config.predicted.get("hit_ratio") {
            metrics.gauge("predicted_hit_ratio", "What the plan predicts.", ratio);
        }
        self.identity.secret_file.status().measure(&mut metrics);
        self.member.measure(&mut metrics);
        metrics
    }
}

fn drained(config: &Config) -> Vec<String> {
    let nodes = config.nodes.iter().filter(|node| node.drained);
    nodes.map(|node| node.name.clone()).collect()
}
