//! What changes the objects. Only a change that is acknowledged binds the readers.

use std::fs;
use std::net::SocketAddr;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use lab::Lab;

use super::content::{OBJECTS, PREFIX};
use super::ledger::Object;
use super::{HOST, Ledger};
use crate::traffic::clients::{Round, agent};

/// Longer than an invalidation waits for a silent node.
const PATIENCE: Duration = Duration::from_secs(3);
/// Leaves time for hits between the changes of an object.
const PAUSE: Duration = Duration::from_millis(50);

/// Purges through the admin API of one member.
struct Purger {
    agent: ureq::Agent,
    credentials: String,
}

impl Purger {
    fn new(lab: &Lab, patience: Duration) -> Result<Self> {
        Ok(Self {
            agent: agent(patience),
            credentials: format!("Bearer {}", fs::read_to_string(lab.path("token"))?),
        })
    }

    fn succeeds(&self, admin: SocketAddr, name: &str, prefix: bool) -> bool {
        (self.agent.post(format!("http://{admin}/v1/purge")))
            .header("authorization", &self.credentials)
            .content_type("application/json")
            .send(format!(r#"{{"name": "{name}", "prefix": {prefix}}}"#))
            .is_ok_and(|reply| reply.status() == 200)
    }
}

/// Each round changes an object through one node: by a PUT, or by a purge under the same `ETag`.
pub(super) fn http(lab: &Lab, ledger: Arc<Ledger>) -> Result<Round> {
    let nodes = lab.config().nodes.iter();
    let nodes: Vec<_> = nodes.filter_map(|node| node.http.zip(node.admin)).collect();
    let purger = Purger::new(lab, PATIENCE)?;
    Ok(Box::new(move |rng, tally| {
        thread::sleep(PAUSE);
        let ((node, admin), number) = (nodes[rng.usize(..nodes.len())], rng.u64(..OBJECTS));
        let (object, path, began) = (
            Object::Http(number),
            format!("{PREFIX}/{number}"),
            Instant::now(),
        );
        let version = if rng.bool() {
            let request = purger.agent.put(format!("http://{node}{path}"));
            let reply = request.header("host", HOST).send("").ok();
            let reply = reply.filter(|reply| reply.status() == 200);
            reply.and_then(|reply| reply.into_body().read_to_string().ok()?.parse().ok())
        } else {
            let version = ledger.revise(object, true);
            (purger.succeeds(admin, &format!("http://{HOST}{path}"), false)).then_some(version)
        };
        if let Some(version) = version {
            ledger.acknowledge(object, version, Some(node.ip()));
            tally.serve(0, began);
        }
        Ok(())
    }))
}

/// Changes the NDN objects, and purges them with the command, which fails if it misses a node.
pub(crate) fn purge_ndn(lab: &Lab, ledger: &Ledger, is_one_away: bool) -> Result<()> {
    let version = ledger.revise(Object::Ndn, false);
    let output = lab.command(&["purge", "--prefix", PREFIX]).output()?;
    ensure!(
        output.status.success() || is_one_away && output.status.code() == Some(1),
        "the purge failed: {}",
        String::from_utf8_lossy(&output.stderr)
    );
    ledger.acknowledge(Object::Ndn, version, None);
    Ok(())
}

/// The same at the first node only, for when the command would wait for a silent one. The routers
/// follow after `heal`, since until then they may copy hot names from a node that is cut off.
pub(crate) fn purge_ndn_at_one_node(
    lab: &Lab,
    ledger: &Ledger,
    heal: impl FnOnce() -> Result<()>,
) -> Result<()> {
    let (version, config) = (ledger.revise(Object::Ndn, false), lab.config());
    let purger = Purger::new(lab, 10 * PATIENCE)?;
    let purge = |admin: Option<SocketAddr>| {
        let admin = admin.context("a lab gives each member an admin address")?;
        let is_done = lab.client.enter(|| purger.succeeds(admin, PREFIX, true));
        ensure!(is_done, "the purge at {admin} failed");
        Ok(())
    };
    purge(config.nodes[0].admin)?;
    heal()?;
    (config.routers.iter()).try_for_each(|router| purge(router.admin))?;
    ledger.acknowledge(Object::Ndn, version, None);
    Ok(())
}
