//! What one member says of itself, at `/v1/status`.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use crate::{Demand, Report, Role, SecretStatus, Totals};

/// How often a member notes its totals, and how many such notes make the recent past.
pub(crate) const SAMPLE_INTERVAL: Duration = Duration::from_secs(5);
const SAMPLES: usize = 12;

/// One member's state. Every key has a default, so that versions can differ during an upgrade.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct Status {
    /// Its name.
    pub name: String,
    /// What it is.
    pub role: Role,
    /// The version of hashroute.
    pub version: String,
    /// The time since it started.
    pub uptime_seconds: u64,
    /// The revision of the cluster file that it runs.
    pub revision: String,
    /// A digest of that file's settings, since a rebuilt etcd uses revision numbers again.
    pub digest: Option<String>,
    /// Why it does not run the newest file, if it refused it.
    pub refused: Option<String>,
    /// Why it cannot follow etcd, if it cannot.
    pub etcd_error: Option<String>,
    /// How it proves itself, and what proof it takes.
    pub secret: SecretStatus,
    /// The nodes that it holds to be drained.
    pub drained: Vec<String>,
    /// What the planner predicted.
    pub predicted_hit_ratio: Option<f64>,
    /// Its counts over about the last minute.
    pub recent: Totals,
    /// The time that `recent` covers.
    pub recent_seconds: f64,
    /// The names asked for most.
    pub hot_names: Vec<Demand>,
    /// Its own account.
    #[serde(flatten)]
    pub report: Report,
}

/// A member's totals at a few moments of the last minute, oldest first.
pub(crate) struct History(VecDeque<(Instant, Totals)>);

impl History {
    pub(crate) fn new(totals: Totals) -> Self {
        Self([(Instant::now(), totals)].into())
    }

    pub(crate) fn note(&mut self, totals: Totals) {
        if self.0.len() == SAMPLES {
            self.0.pop_front();
        }
        self.0.push_back((Instant::now(), totals));
    }

    /// What `totals` adds to the oldest note, and in how many seconds.
    pub(crate) fn recent(&self, totals: Totals) -> (Totals, f64) {
        let (time, then) = self.0[0];
        let added = totals.combine(then, u64::saturating_sub);
        (added, time.elapsed().as_secs_f64())
    }
}
