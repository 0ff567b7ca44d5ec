//! The clients of the load. They ask again after a failure, as real ones do, and check every byte.

use std::collections::BTreeSet;
use std::fmt;
use std::io::Read;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, RwLock};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail, ensure};
use cluster::Config;
use fastrand::Rng;
use ndn::link::LpPacket;
use ndn::{Data, InterestBuilder};
use testkit::Peer;

use super::{NET, catalogue};
use crate::interrupt;

/// Longer than any fault lasts.
const GIVE_UP: Duration = Duration::from_secs(30);
const HTTP_PATIENCE: Duration = Duration::from_secs(2);
/// Bounds the load, which is not meant to find the top speed.
const PAUSE: Duration = Duration::from_millis(3);
const WINDOW: usize = 12;
const CLIENTS_EACH: usize = 2;
/// The requests of each protocol that must be served between two faults.
const BETWEEN_FAULTS: u64 = 50;

#[derive(Default)]
pub(crate) struct Tally {
    served: AtomicU64,
    bytes: AtomicU64,
    repeated: AtomicU64,
    slowest_ms: AtomicU64,
}

impl Tally {
    /// The requests that got no whole answer the first time.
    pub(crate) fn repeated(&self) -> u64 {
        self.repeated.load(Relaxed)
    }

    pub(super) fn serve(&self, bytes: usize, since: Instant) {
        self.served.fetch_add(1, Relaxed);
        self.bytes.fetch_add(bytes as u64, Relaxed);
        self.slowest_ms
            .fetch_max(since.elapsed().as_millis() as u64, Relaxed);
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            served,
            bytes,
            repeated,
            slowest_ms,
        } = self;
        let megabytes = bytes.load(Relaxed) / 1_000_000;
        write!(
            out,
            "{served:?} requests, {megabytes} MB, {repeated:?} asked again, slowest {slowest_ms:?} ms"
        )
    }
}

pub(super) type Round = Box<dyn FnMut(&mut Rng, &Tally) -> Result<()> + Send>;

/// Clients of one kind.
struct Group {
    name: &'static str,
    tally: Arc<Tally>,
    /// The requests that must be served between two faults.
    quota: u64,
}

pub(crate) struct Clients {
    groups: Vec<Group>,
    seeds: Rng,
    stopped: Arc<AtomicBool>,
    /// The node that HTTP clients keep away from, as a load balancer would have them do.
    avoided: Arc<RwLock<Option<SocketAddr>>>,
    threads: Vec<JoinHandle<Result<()>>>,
}

impl Clients {
    /// Starts them in the calling thread's namespace. NDN clients ask again after `patience`.
    pub(crate) fn start(config: &Config, seed: u64, patience: Duration) -> Self {
        let mut clients = Self {
            groups: Vec::new(),
            seeds: Rng::with_seed(seed),
            stopped: Arc::default(),
            avoided: Arc::default(),
            threads: Vec::new(),
        };
        let rounds = [(); CLIENTS_EACH].map(|()| ndn(config, patience));
        clients.add("NDN", BETWEEN_FAULTS, rounds);
        let rounds = [(); CLIENTS_EACH].map(|()| http(config, clients.avoided.clone()));
        clients.add("HTTP", BETWEEN_FAULTS, rounds);
        clients
    }

    /// Starts a client for each of `rounds`.
    pub(super) fn add(
        &mut self,
        name: &'static str,
        quota: u64,
        rounds: impl IntoIterator<Item = Round>,
    ) {
        let tally = Arc::<Tally>::default();
        for mut round in rounds {
            let (stopped, tally, mut rng) =
                (self.stopped.clone(), tally.clone(), self.seeds.fork());
            self.threads.push(thread::spawn(move || {
                while !stopped.load(Relaxed) {
                    round(&mut rng, &tally)?;
                    thread::sleep(PAUSE);
                }
                Ok(())
            }));
        }
        self.groups.push(Group { name, tally, quota });
    }

    /// Waits until every group has been served more, or gives the error that stopped a client.
    pub(crate) fn wait_for_progress(&mut self) -> Result<()> {
        let goal = |group: &Group| group.tally.served.load(Relaxed) + group.quota;
        let (goals, start): (Vec<_>, _) = (self.groups.iter().map(goal).collect(), Instant::now());
        for (Group { name, tally, .. }, wanted) in self.groups.iter().zip(goals) {
            while tally.served.load(Relaxed) < wanted {
                ensure!(start.elapsed() < 2 * GIVE_UP, "{name}: no progress");
                interrupt::check()?;
                self.threads
                    .extract_if(.., |thread| thread.is_finished())
                    .try_for_each(join)?;
                thread::sleep(PAUSE);
            }
        }
        Ok(())
    }

    /// Returns once no HTTP request is under way at that address, and sends no more there.
    pub(crate) fn avoid(&self, node: Option<SocketAddr>) {
        *self.avoided.write().expect("no client panics") = node;
    }

    /// Gives each group's name and tally: NDN's, HTTP's, and then those that were added.
    pub(crate) fn finish(self) -> Result<Vec<(&'static str, Arc<Tally>)>> {
        self.stopped.store(true, Relaxed);
        self.threads.into_iter().try_for_each(join)?;
        let groups = self.groups.into_iter();
        Ok(groups.map(|group| (group.name, group.tally)).collect())
    }
}

fn join(thread: JoinHandle<Result<()>>) -> Result<()> {
    thread.join().map_err(|_| anyhow!("a client panicked"))?
}

pub(super) fn agent(patience: Duration) -> ureq::Agent {
    let settings = ureq::Agent::config_builder()
        .proxy(None)
        .http_status_as_error(false);
    settings.timeout_global(Some(patience)).build().into()
}

/// Each round fetches a window of names through one router.
fn ndn(config: &Config, patience: Duration) -> Round {
    let routers: Vec<_> = config.routers.iter().map(|router| router.listen).collect();
    let peer = Peer::at((NET.client(), 0).into());
    Box::new(move |rng, tally| {
        let (start, router) = (Instant::now(), routers[rng.usize(..routers.len())]);
        let mut wanted: BTreeSet<_> = (0..WINDOW).map(|_| catalogue::draw_ndn(rng)).collect();
        while !wanted.is_empty() {
            ensure!(
                start.elapsed() < GIVE_UP,
                "{router} never served NDN objects {wanted:?}"
            );
            for &number in &wanted {
                let builder = InterestBuilder {
                    must_be_fresh: rng.bool(),
                    ..InterestBuilder::default()
                };
                peer.send(
                    router,
                    &builder.encode(&testkit::name(&catalogue::ndn_name(number))),
                );
            }
            while !wanted.is_empty()
                && let Some(reply) = peer.poll(patience)
            {
                ensure!(
                    routers.contains(&reply.from),
                    "a reply came from {}",
                    reply.from
                );
                // Data that a purge has overtaken comes with a link header that forbids caching.
                let LpPacket {
                    headers, payload, ..
                } = reply.frame();
                if headers.nack.is_some() {
                    continue;
                }
                let number = Data::parse(payload)
                    .ok()
                    .and_then(|data| catalogue::ndn_number(data.name));
                let Some(number) = number.filter(|&number| payload == catalogue::ndn_data(number))
                else {
                    bail!("wrong bytes as NDN object {number:?}: {reply:02x?}");
                };
                if wanted.remove(&number) {
                    tally.serve(reply.wire.len(), start);
                }
            }
            tally.repeated.fetch_add(wanted.len() as u64, Relaxed);
        }
        Ok(())
    })
}

/// Each round fetches an object, or a range of it, from any node that will serve it.
fn http(config: &Config, avoided: Arc<RwLock<Option<SocketAddr>>>) -> Round {
    let nodes: Vec<SocketAddr> = config.nodes.iter().filter_map(|node| node.http).collect();
    let agent = agent(HTTP_PATIENCE);
    Box::new(move |rng, tally| {
        let (start, number) = (Instant::now(), catalogue::draw_http(rng));
        let body = catalogue::http_body(number);
        let range = (rng.u8(..4) == 0).then(|| {
            let first = rng.usize(..body.len());
            first..=rng.usize(first..body.len())
        });
        let expected = range.clone().map_or(&body[..], |range| &body[range]);
        while start.elapsed() < GIVE_UP {
            let (avoided, node) = (
                avoided.read().expect("no client panics"),
                nodes[rng.usize(..nodes.len())],
            );
            if *avoided == Some(node) {
                continue;
            }
            let url = format!("http://{node}/soak/{number}");
            let mut request = agent.get(&url).header("host", "soak.test");
            if let Some(range) = &range {
                request =
                    request.header("range", format!("bytes={}-{}", range.start(), range.end()));
            }
            if let Some(reply) = request
                .call()
                .ok()
                .filter(|reply| !reply.status().is_server_error())
            {
                let (status, mut got) = (reply.status(), Vec::new());
                let is_whole = reply
                    .into_body()
                    .into_reader()
                    .read_to_end(&mut got)
                    .is_ok();
                let expected = if status == 206 { expected } else { &body };
                // A body may be cut short, but only in a way that the client can see.
                let is_right =
                    expected.starts_with(&got) && (!is_whole || got.len() == expected.len());
                ensure!(
                    status.is_success() && is_right,
                    "wrong bytes from {url} ({status}, range {range:?})"
                );
                if is_whole {
                    tally.serve(got.len(), start);
                    return Ok(());
                }
            }
            tally.repeated.fetch_add(1, Relaxed);
            thread::sleep(PAUSE);
        }
        bail!("no node ever served HTTP object {number}")
    })
}
