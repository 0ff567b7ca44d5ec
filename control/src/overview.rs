//! The whole cluster's state, put together from what its members say.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use serde::Serialize;

use crate::outcome::{Failure, Outcome};
use crate::{Contact, Role, SecretStatus, Status, Totals, secret_mismatch};

const HOT_NAMES: usize = 10;

/// What `hashroute status` and the status page show. Ratios cover about the last minute, or all
/// the time since the members started if that minute had no requests.
#[derive(Debug, Serialize)]
pub struct Overview {
    /// Every member, routers first.
    pub members: Vec<Row>,
    /// The members that gave no status.
    pub failed: Vec<Failure>,
    /// Hits, as a part of hits and origin fetches together.
    pub hit_ratio: Option<f64>,
    /// What the planner predicted for it.
    pub predicted_hit_ratio: Option<f64>,
    /// The part of the routers' packets that never left the kernel.
    pub kernel_share: Option<f64>,
    /// The names asked for most, with estimates of their requests.
    pub hot_names: Vec<(String, u64)>,
    /// What needs an operator's attention, members' troubles first.
    pub warnings: Vec<String>,
}

/// One member in an [`Overview`].
#[derive(Debug, Serialize)]
pub struct Row {
    /// Who it is.
    #[serde(flatten)]
    pub contact: Contact,
    /// Its health.
    pub state: State,
    /// Its part of the requests to members of its role.
    pub share: Option<f64>,
    /// Its requests a second, over about the last minute.
    pub request_rate: Option<f64>,
    /// The hit ratio of a node by itself.
    pub hit_ratio: Option<f64>,
    /// What it says of itself.
    pub status: Option<Status>,
}

impl Row {
    /// Its requests a second, or a dash.
    pub fn rate_text(&self) -> String {
        let rate = self.request_rate;
        rate.map_or("-".to_owned(), |rate| format!("{rate:.0}"))
    }

    /// A router's XDP mode, or how much a node holds.
    pub fn detail(&self) -> String {
        let report = self.status.as_ref().map(|status| &status.report);
        match report.map(|report| (&report.xdp, report.stored_bytes)) {
            Some((Some(mode), _)) => format!("XDP {mode}"),
            Some((_, Some(bytes))) => format!("{} stored", bytesize::ByteSize(bytes)),
            _ => "-".to_owned(),
        }
    }

    /// The lines of its secret file, in short, or a dash.
    pub fn secret(&self) -> String {
        (self.status.as_ref()).map_or("-".to_owned(), |status| status.secret.summary())
    }

    /// The revision that it runs, or a dash.
    pub fn revision(&self) -> &str {
        self.status.as_ref().map_or("-", |status| &status.revision)
    }
}

/// A member's health.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum State {
    /// It answers probes, or is a router that gave its status.
    Up,
    /// It is up, and out of the tables.
    Drained,
    /// Some member gets no answer to its probes.
    Down,
    /// Nobody who answered knows.
    Unknown,
}

impl State {
    /// The word for it.
    pub fn label(self) -> &'static str {
        match self {
            Self::Up => "up",
            Self::Drained => "drained",
            Self::Down => "down",
            Self::Unknown => "unknown",
        }
    }
}

/// A ratio as people read it, or a dash.
pub fn percent(ratio: Option<f64>) -> String {
    ratio.map_or("-".to_owned(), |ratio| format!("{:.1}%", 100.0 * ratio))
}

impl Overview {
    /// Each registered NDN prefix, and the nodes that have a producer of it.
    pub fn prefixes(&self) -> BTreeMap<&str, Vec<&str>> {
        let mut nodes = BTreeMap::<_, Vec<_>>::new();
        for status in self.members.iter().filter_map(|row| row.status.as_ref()) {
            for prefix in &status.report.prefixes {
                nodes
                    .entry(prefix.as_str())
                    .or_default()
                    .push(status.name.as_str());
            }
        }
        nodes
    }

    /// Whether any member has a secret.
    pub fn has_secret(&self) -> bool {
        let mut statuses = self.members.iter().filter_map(|row| row.status.as_ref());
        statuses.any(|status| status.secret != SecretStatus::default())
    }

    /// The warnings of members that cannot hear each other for their secrets.
    pub fn secret_mismatches(&self) -> Vec<String> {
        let statuses = self.members.iter().filter_map(|row| row.status.as_ref());
        let mut statuses: Vec<_> = statuses.collect();
        statuses.sort_by_key(|status| &status.name);
        secret_mismatch::find(&statuses)
    }

    pub(crate) fn new(contacts: &[Contact], answers: Outcome<Status>) -> Self {
        let statuses: Vec<_> = answers.done.values().collect();
        let is_busy = statuses.iter().any(|status| status.recent.requests > 0);
        let counts = |status: &Status| {
            if is_busy {
                status.recent
            } else {
                status.report.totals
            }
        };
        let sum = statuses.iter().fold(Totals::default(), |sum, status| {
            sum.combine(counts(status), u64::saturating_add)
        });
        let has_all_nodes = contacts
            .iter()
            .all(|one| one.role == Role::Router || answers.done.contains_key(&one.name));
        let has_router = statuses.iter().any(|status| status.role == Role::Router);
        // Routers know the load even of nodes whose own admin API is out of reach.
        let load = |contact: &Contact| {
            if contact.role == Role::Node && !has_all_nodes && has_router {
                let steered = statuses.iter().map(|status| &status.report.steered);
                return Some(steered.filter_map(|to| to.get(&contact.name)).sum());
            }
            Some(counts(answers.done.get(&contact.name)?).requests)
        };
        let load_of = |role| -> u64 {
            let peers = contacts.iter().filter(|contact| contact.role == role);
            peers.filter_map(load).sum()
        };
        let (on_routers, on_nodes) = (load_of(Role::Router), load_of(Role::Node));
        let row = |contact: &Contact| {
            let status = answers.done.get(&contact.name);
            let is_node = contact.role == Role::Node;
            let whole = if is_node { on_nodes } else { on_routers };
            Row {
                contact: contact.clone(),
                state: state(contact, &statuses, status.is_some()),
                share: load(contact).and_then(|load| ratio(load, whole)),
                request_rate: status
                    .map(|status| status.recent.requests as f64 / status.recent_seconds.max(1.0)),
                hit_ratio: status.filter(|_| is_node).map(counts).and_then(hit_ratio),
                status: status.cloned(),
            }
        };
        Self {
            members: contacts.iter().map(row).collect(),
            // A router alone sees its own hits and none of the misses.
            hit_ratio: hit_ratio(sum).filter(|_| statuses.iter().any(|one| one.role == Role::Node)),
            predicted_hit_ratio: statuses.iter().find_map(|one| one.predicted_hit_ratio),
            kernel_share: ratio(
                sum.kernel_packets,
                sum.kernel_packets + sum.slow_path_packets,
            ),
            hot_names: hot_names(&statuses),
            warnings: warnings(&statuses),
            failed: answers.failed,
        }
    }
}

fn ratio(part: u64, whole: u64) -> Option<f64> {
    (whole > 0).then(|| part as f64 / whole as f64)
}

fn hit_ratio(totals: Totals) -> Option<f64> {
    ratio(totals.hits, totals.hits + totals.origin_fetches)
}

fn state(contact: &Contact, statuses: &[&Status], has_answered: bool) -> State {
    let anyone = |list: fn(&Status) -> &Vec<String>| {
        let mut lists = statuses.iter().map(|status| list(status));
        lists.any(|names| names.contains(&contact.name))
    };
    if anyone(|status| &status.report.down) {
        State::Down
    } else if anyone(|status| &status.drained) {
        State::Drained
    } else if has_answered || (contact.role == Role::Node && !statuses.is_empty()) {
        State::Up
    } else {
        State::Unknown
    }
}

fn hot_names(statuses: &[&Status]) -> Vec<(String, u64)> {
    let mut sums = BTreeMap::<String, u64>::new();
    for demand in statuses.iter().flat_map(|status| &status.hot_names) {
        *sums.entry(demand.name.clone()).or_default() += demand.requests;
    }
    let mut names: Vec<_> = sums.into_iter().collect();
    names.sort_by_key(|&(_, requests)| Reverse(requests));
    names.truncate(HOT_NAMES);
    names
}

fn warnings(statuses: &[&Status]) -> Vec<String> {
    let troubles = statuses.iter().flat_map(|status| {
        let troubles = status.report.troubles.iter();
        troubles.map(|trouble| format!("{}: {}", status.name, trouble.cause))
    });
    let mut warnings: Vec<_> = troubles.collect();
    for Status {
        name,
        refused,
        etcd_error,
        secret,
        ..
    } in statuses
    {
        let refusal = |cause| format!("{name} refused the newest cluster file: {cause}");
        warnings.extend(refused.iter().map(refusal));
        let loss = |cause| format!("{name} runs on its last good copy: {cause}");
        warnings.extend(etcd_error.iter().map(loss));
        let kept = |cause| format!("{name} keeps its old secrets: {cause}");
        warnings.extend(secret.refused.iter().map(kept));
    }
    warnings.extend(secret_mismatch::find(statuses));
    let revisions: BTreeSet<_> = statuses.iter().map(|one| one.revision.as_str()).collect();
    if revisions.len() > 1 {
        let revisions = Vec::from_iter(revisions).join(", ");
        warnings.push(format!("members run different revisions: {revisions}"));
    }
    // Versions may differ in the settings that they know, and so in their digests.
    let mut digests = BTreeMap::new();
    let reused = statuses.iter().filter_map(|one| {
        let digest = one.digest.as_ref()?;
        let first = *digests
            .entry((&one.version, &one.revision))
            .or_insert(digest);
        (first != digest).then_some(&one.revision)
    });
    for revision in reused.collect::<BTreeSet<_>>() {
        warnings.push(format!(
            "members run different files as revision {revision}"
        ));
    }
    let drained: BTreeSet<_> = statuses.iter().flat_map(|one| &one.drained).collect();
    for node in drained {
        let unaware = statuses.iter().filter(|one| !one.drained.contains(node));
        let unaware: Vec<_> = unaware.map(|one| one.name.as_str()).collect();
        if !unaware.is_empty() {
            let unaware = unaware.join(", ");
            warnings.push(format!(
                "{node} is drained, but not at {unaware}; members catch up within seconds if they run the same file and release, and reach each other's admin APIs"
            ));
        }
    }
    warnings
}
