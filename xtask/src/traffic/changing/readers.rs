//! The clients that check the two rules. One that gets no answer just goes on to another request.

use std::io::Read;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use cluster::Config;
use ndn::Data;
use testkit::Peer;

use super::content::{self, LINE, OBJECTS, PREFIX, PUBLIC, USERS};
use super::ledger::Object;
use super::{HOST, Ledger};
use crate::traffic::NET;
use crate::traffic::clients::{Round, agent};

const HTTP_PATIENCE: Duration = Duration::from_secs(1);
const NDN_PATIENCE: Duration = Duration::from_millis(200);

/// Each round fetches an object or a range of it from one node, now and then as a user.
pub(super) fn http(config: &Config, ledger: Arc<Ledger>) -> Round {
    let nodes: Vec<SocketAddr> = config.nodes.iter().filter_map(|node| node.http).collect();
    let agent = agent(HTTP_PATIENCE);
    Box::new(move |rng, tally| {
        let (node, number) = (nodes[rng.usize(..nodes.len())], rng.u64(..OBJECTS));
        let url = format!("http://{node}{PREFIX}/{number}");
        let mut request = agent.get(&url).header("host", HOST);
        let user = USERS.get(rng.usize(..3 * USERS.len()));
        if let Some((name, field, _)) = user {
            request = request.header(*field, format!("id={name}"));
        }
        if rng.bool() {
            let first = rng.usize(..content::lines(number)) * LINE;
            request = request.header("range", format!("bytes={first}-{}", first + 10 * LINE - 1));
        }
        let (user, began) = (user.map_or(PUBLIC, |user| user.0), Instant::now());
        let reply = request.call().ok();
        let Some(reply) = reply.filter(|reply| !reply.status().is_server_error()) else {
            return Ok(());
        };
        let ((head, body), mut got) = (reply.into_parts(), Vec::new());
        // What came of a broken body counts too.
        let _ = body.into_reader().read_to_end(&mut got);
        let how = (head.status, head.headers.get("cache-status"));
        ensure!(head.status.is_success(), "{url} gave {how:?}");
        let oldest = ledger.oldest(Object::Http(number), Some(node.ip()), began);
        let mut lines: Vec<_> = got.chunks_exact(LINE).collect();
        lines.dedup();
        for line in lines {
            let (version, owner) = content::read_line(line, number)
                .with_context(|| format!("wrong bytes from {url} {how:?}"))?;
            ensure!(
                owner == PUBLIC || owner == user,
                "{url} gave the reply for {owner:?} to {user:?} {how:?}"
            );
            ensure!(
                version >= oldest,
                "{url} gave version {version} after {oldest} was acknowledged {how:?}"
            );
        }
        tally.serve(got.len(), began);
        Ok(())
    })
}

/// Each round fetches one name through one router.
pub(super) fn ndn(config: &Config, ledger: Arc<Ledger>) -> Round {
    let routers: Vec<_> = config.routers.iter().map(|router| router.listen).collect();
    Box::new(move |rng, tally| {
        let (router, number) = (routers[rng.usize(..routers.len())], rng.u64(..OBJECTS));
        // A new socket, so that a late answer to an earlier Interest is not taken for this one's.
        let (peer, name) = (
            Peer::at((NET.client(), 0).into()),
            content::ndn_name(number),
        );
        let began = Instant::now();
        peer.send(router, &testkit::interest(&name));
        let Some(reply) = peer.poll(NDN_PATIENCE) else {
            return Ok(());
        };
        let data = Data::parse(reply.frame().payload).ok();
        let Some(data) = data.filter(|data| data.name == testkit::name(&name).as_bytes()) else {
            return Ok(());
        };
        let (version, _) = content::read_line(data.content, number)
            .with_context(|| format!("wrong bytes from {router}, as {name}"))?;
        let oldest = ledger.oldest(Object::Ndn, None, began);
        ensure!(
            version >= oldest,
            "{router} gave version {version} of {name} after {oldest} was acknowledged"
        );
        tally.serve(reply.wire.len(), began);
        Ok(())
    })
}
