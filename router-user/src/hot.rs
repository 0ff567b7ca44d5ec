//! Finds the hot names in XDP's samples, and keeps their Data in the kernel.
//!
//! The Data comes from the node that the name is steered to. The kernel holds it on a [`Lease`],
//! which only another answer from that node renews.

use std::time::Duration;

use cluster_secret::Sealer;
use ndn::{Data, InterestBuilder, Name};
use nix::time::{ClockId, clock_gettime};
use router_common::envelope::{Envelope, op};
use router_common::header::{Header, kind};
use router_common::maps::SAMPLE_ONE_IN;
use rustc_hash::FxHashMap;

use crate::kernel::HotMaps;
use crate::lease::{self, Lease, Pacer};
use crate::steering::Steering;

const SECOND_NS: u64 = 1_000_000_000;
const ROUND_NS: u64 = SECOND_NS / 4;
/// What is left of a score after a round.
const DECAY: f32 = 0.85;
/// The score, in samples, at which a name is hot. One sample says nothing.
const HOT_SCORE: f32 = 2.5;
/// A hot name keeps its place against one that is only this much hotter.
const LOYALTY: f32 = 1.5;
/// A name is spread once it is this part of one node's fair load, and until it is half of that.
const SPREAD_LOAD: f32 = 0.1;
const SPREAD_SCORE: f32 = 8.0;
const MAX_IDLE_NS: u64 = 60 * SECOND_NS;
const MAX_TRACKED: usize = 1 << 16;

struct Tracked {
    /// Empty if it is too long for the kernel.
    name: Vec<u8>,
    score: f32,
    is_hot: bool,
    seen_ns: u64,
    lease: Lease,
    samples_answered: u64,
}

#[derive(Default)]
pub(crate) struct HotNames {
    tracked: FxHashMap<u64, Tracked>,
    /// The hashes that the last round found hot.
    winners: Vec<u64>,
    pacer: Pacer,
    total_score: f32,
    round_ns: u64,
}

/// The clock that XDP judges freshness by.
fn now_ns() -> u64 {
    let now = clock_gettime(ClockId::CLOCK_BOOTTIME).expect("Linux has this clock");
    Duration::from(now).as_nanos() as u64
}

/// Larger Data must go as link fragments, which the kernel does not make.
fn largest_data(steering: &Steering) -> usize {
    const LINK_HEAD_BYTES: usize = 42;
    let link_mtu = steering.routes.config().link_mtu;
    link_mtu.map_or(usize::MAX, |mtu| usize::from(mtu) - LINK_HEAD_BYTES)
}

impl HotNames {
    pub(crate) fn tick(&mut self, maps: &mut HotMaps, steering: &Steering, sealer: &Sealer) {
        let now = now_ns();
        let mut sampled_hot = Vec::new();
        maps.take_samples(|hash, name| {
            self.total_score += 1.0;
            if self.tracked.len() < MAX_TRACKED || self.tracked.contains_key(&hash) {
                let new = || Tracked {
                    name: name.to_vec(),
                    score: 0.0,
                    is_hot: false,
                    seen_ns: now,
                    lease: Lease::new(now),
                    samples_answered: 0,
                };
                let tracked = self.tracked.entry(hash).or_insert_with(new);
                (tracked.score, tracked.seen_ns) = (tracked.score + 1.0, now);
                sampled_hot.extend(tracked.is_hot.then_some(hash));
            }
        });
        for hash in sampled_hot
            .into_iter()
            .filter(|&hash| maps.entry(hash).is_some())
        {
            self.tracked
                .entry(hash)
                .and_modify(|tracked| tracked.samples_answered += 1);
        }
        if now >= self.round_ns + ROUND_NS {
            self.round_ns = now;
            self.rank(maps, steering.router.hot_entries.unwrap_or(0).into(), now);
            self.spread(maps, steering, now);
        }
        self.peek(steering, sealer);
    }

    /// How soon [`Self::tick`] is needed again, if there are leases to renew.
    pub(crate) fn next_tick(&self) -> Option<Duration> {
        (!self.winners.is_empty()).then_some(lease::STEP)
    }

    /// Decides which names are hot, and forgets the cold ones.
    fn rank(&mut self, maps: &mut HotMaps, places: usize, now: u64) {
        let merit = |tracked: &Tracked| {
            if tracked.is_hot {
                (now < tracked.seen_ns + MAX_IDLE_NS).then_some(tracked.score * LOYALTY)
            } else {
                (tracked.score >= HOT_SCORE).then_some(tracked.score)
            }
        };
        let ranked = |(&hash, tracked)| Some((merit(tracked)?, hash));
        let mut ranking: Vec<_> = self.tracked.iter().filter_map(ranked).collect();
        ranking.sort_unstable_by(|a, b| b.0.total_cmp(&a.0));
        let mut winners: Vec<_> = ranking.iter().take(places).map(|&(_, hash)| hash).collect();
        winners.sort_unstable();
        self.total_score *= DECAY;
        self.tracked.retain(|hash, tracked| {
            let is_hot = winners.binary_search(hash).is_ok();
            if tracked.is_hot && !is_hot {
                maps.remove(*hash);
            }
            (tracked.is_hot, tracked.score) = (is_hot, tracked.score * DECAY);
            is_hot || tracked.score > 0.5
        });
        self.winners = winners;
    }

    /// Spreads the heavy names that the kernel cannot answer.
    fn spread(&self, maps: &mut HotMaps, steering: &Steering, now: u64) {
        let routes = &steering.routes;
        let nodes = routes.nodes_in(routes.cluster_for(&steering.router)).len();
        let threshold = (SPREAD_LOAD * self.total_score / nodes as f32).max(SPREAD_SCORE);
        let can_spread = nodes > 1 && routes.config().steers_to_home();
        for (&hash, tracked) in self.tracked.iter().filter(|(_, tracked)| tracked.is_hot) {
            if maps
                .entry(hash)
                .is_some_and(|entry| now < entry.fresh_until_ns)
            {
                continue;
            }
            let needed = threshold / if maps.is_spread(hash) { 2.0 } else { 1.0 };
            if can_spread
                && tracked.score >= needed
                && (tracked.lease.was_asked() || tracked.name.is_empty())
            {
                maps.spread(hash);
            } else {
                maps.remove(hash);
            }
        }
    }

    fn peek(&mut self, steering: &Steering, sealer: &Sealer) {
        let now = now_ns();
        let due = self.winners.iter().filter_map(|&hash| {
            let tracked = self.tracked.get(&hash)?;
            (tracked.is_hot && !tracked.name.is_empty()).then(|| (tracked.lease.due_ns(), hash))
        });
        for hash in self.pacer.choose(now, due) {
            let tracked = self.tracked.get_mut(&hash).expect("it was just found");
            tracked.lease.ask(now);
            if let (Some(node), Ok(name)) =
                (steering.node_for(hash), Name::from_bytes(&tracked.name))
            {
                let interest = InterestBuilder {
                    must_be_fresh: true,
                    ..InterestBuilder::default()
                };
                let (header, envelope) = (
                    Header::new(kind::PEER, hash),
                    Envelope::new(op::PEEK, now, hash),
                );
                let message = [
                    header.as_bytes(),
                    envelope.as_bytes(),
                    &interest.encode(&name),
                ];
                // One that is lost is asked again.
                sealer.send(steering.routes.config().node(node).listen, &message);
            }
        }
    }

    /// Takes a node's answer to a peek.
    pub(crate) fn receive(&mut self, maps: &mut HotMaps, steering: &Steering, message: &[u8]) {
        let Some((envelope, packet)) = Envelope::split(message) else {
            return;
        };
        let [hash, ticket, fresh_ms] =
            [envelope.hash, envelope.ticket, envelope.number].map(u64::from_be_bytes);
        let tracked = self.tracked.get_mut(&hash).filter(|tracked| tracked.is_hot);
        let Some(Tracked { name, lease, .. }) = tracked else {
            return;
        };
        let Some(fresh_until_ns) = lease.grant(ticket, fresh_ms) else {
            return;
        };
        let is_answer =
            envelope.op == op::DATA && Data::parse(packet).is_ok_and(|data| data.name == *name);
        let is_kept = is_answer
            && packet.len() <= largest_data(steering)
            && maps.answer(hash, name, packet, fresh_until_ns);
        if !is_kept && !maps.is_spread(hash) {
            maps.remove(hash);
        }
    }

    /// Forgets the names that match, answers on their way included. Gives how many were answered.
    pub(crate) fn purge(&mut self, maps: &mut HotMaps, matches: impl Fn(&[u8]) -> bool) -> u64 {
        let mut purged = 0;
        for (hash, _) in self.tracked.extract_if(|_, tracked| matches(&tracked.name)) {
            purged += u64::from(maps.entry(hash).is_some());
            maps.remove(hash);
        }
        purged
    }

    /// Each name that the kernel answers, an estimate of the requests it has had, and its size.
    pub(crate) fn answered(&self, maps: &HotMaps) -> Vec<(Name, u64, u64)> {
        let describe = |(&hash, tracked): (_, &Tracked)| {
            let bytes = maps.entry(hash)?.data_len.into();
            Some((
                Name::from_bytes(&tracked.name).ok()?,
                tracked.samples_answered * SAMPLE_ONE_IN,
                bytes,
            ))
        };
        self.tracked.iter().filter_map(describe).collect()
    }
}
