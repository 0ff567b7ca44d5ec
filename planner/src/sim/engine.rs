//! Carries each request from member to member, and its answer back.

use anyhow::{Result, ensure};
use cache_policy::strategy::{
    Member, Next, Note, Params, Step, Strategy, StrategyKind, Transfer, View,
};

use super::measure::Tally;
use super::world::{Message, World};
use super::{Outcome, Scenario};
use crate::random;
use crate::workload::Request;

/// Requests between reports of progress.
const STRIDE: u64 = 1 << 15;

struct Engine<'a> {
    scenario: &'a Scenario,
    strategies: Vec<Strategy>,
    world: World<'a>,
    /// The members that wait for the object, each with the note that it sent on.
    waiting: Vec<(Member, Note)>,
    /// Room for a copy's path, from its end.
    way_back: Vec<Member>,
    /// Periods of the placement begun.
    periods: usize,
}

impl Scenario {
    /// Runs it, on the calling thread.
    pub fn run(&self) -> Result<Outcome> {
        self.run_with_progress(&|_| {})
    }

    /// Runs it, telling `progress` now and then how many more requests are done.
    pub fn run_with_progress(&self, progress: &dyn Fn(u64)) -> Result<Outcome> {
        self.check()?;
        run(self, progress)
    }
}

fn run(scenario: &Scenario, progress: &dyn Fn(u64)) -> Result<Outcome> {
    let mut seeds = random::rng(scenario.seed, "strategies");
    let strategy = |&capacity| {
        let params = Params {
            seed: seeds.u64(..),
            ..scenario.params.clone()
        };
        Strategy::new(scenario.strategy, &params, capacity)
    };
    let strategies: Vec<_> = scenario.capacities.iter().map(strategy).collect();
    let mut engine = Engine {
        scenario,
        world: World::new(scenario, &strategies),
        strategies,
        waiting: Vec::new(),
        way_back: Vec::new(),
        periods: 0,
    };
    let mut requests = scenario
        .workload
        .requests(&scenario.network, scenario.seed)?;
    let warmup = scenario.workload.warmup();
    let mut done = 0;
    while let Some(request) = requests.next_request()? {
        if done == warmup {
            engine.world.tally = Tally::new(scenario);
        }
        engine.advance_to(request.time);
        engine.serve(request);
        done += 1;
        if done % STRIDE == 0 {
            progress(STRIDE);
        }
    }
    progress(done % STRIDE);
    ensure!(
        done > warmup,
        "the warm-up takes all {done} requests, and leaves none to measure"
    );
    Ok(engine.world.tally.finish(scenario))
}

impl Engine<'_> {
    #[inline]
    fn advance_to(&mut self, time: f64) {
        let world = &mut self.world;
        loop {
            let (before, stored_size) = (world.now, world.stored_size);
            let woken = world.next_wake(time);
            if !woken {
                world.now = time;
            }
            world.tally.elapse(world.now - before, stored_size);
            if !woken {
                break;
            }
            self.strategies[usize::from(world.me)].timer(world);
        }
        while let Some((start, held)) = self.scenario.placement.periods.get(self.periods)
            && *start <= time
            && self.scenario.strategy == StrategyKind::Static
        {
            self.periods += 1;
            for ((strategy, held), me) in self.strategies.iter_mut().zip(held).zip(0..) {
                world.me = me;
                world.load(strategy, held);
            }
        }
    }

    #[inline]
    fn serve(&mut self, request: Request) {
        let Request {
            router, key, size, ..
        } = request;
        let network = &self.scenario.network;
        self.world.size_in_hand = size;
        self.world.tally.latency_ms = 2.0 * network.access_delay_ms;
        let ingress = self.world.layout.ingress[usize::from(router)];
        self.world.tally.ask(&network.routes, router, ingress);
        let (mut reply, tier) = self.seek(ingress, key);

        let world = &mut self.world;
        while let Some((member, asked)) = self.waiting.pop() {
            world.tally.answer(&network.routes, world.me, member, size);
            world.me = member;
            let strategy = &mut self.strategies[usize::from(member)];
            let delivery = strategy.data(world, key, size, asked, reply);
            if delivery.store {
                world.store(strategy, key, size);
            }
            reply = Some(delivery.note);
        }
        world.tally.answer(&network.routes, world.me, router, size);
        world.tally.complete(size, tier);
        while let Some(message) = self.world.messages.pop_front() {
            self.deliver(message, router);
        }
    }

    /// Follows a request until it is answered, and leaves `me` at the router where the answer starts.
    /// After a hit, returns the answer's note and the number of tiers passed.
    #[inline]
    fn seek(&mut self, ingress: Member, key: u64) -> (Option<Note>, Option<usize>) {
        let (scenario, world) = (self.scenario, &mut self.world);
        let network = &scenario.network;
        let (mut note, mut tier) = (Note::default(), 0);
        world.me = ingress;
        loop {
            let here = world.me;
            let strategy = &mut self.strategies[usize::from(here)];
            let step = strategy.request(world, key, &mut note);
            let next = match step {
                Step::Pass(next) => next,
                Step::Lookup => match world.lookup(key) {
                    None => strategy.miss(world, key, &mut note),
                    Some(size) => {
                        world.tally.hits_by_router[usize::from(here)] += 1;
                        return (Some(strategy.hit(world, key, size, note)), Some(tier));
                    }
                },
            };
            if !matches!(next, Next::Delegate(_)) {
                self.waiting.push((here, note));
            }
            let (Next::Member(there) | Next::Delegate(there)) = next else {
                world.me = world.egress(key);
                world.tally.ask(&network.routes, here, world.me);
                world.tally.latency_ms += 2.0 * network.origin_delay_ms;
                return (None, None);
            };
            world.tally.ask(&network.routes, here, there);
            world.me = there;
            let domain = |member: Member| world.layout.clusters[usize::from(member)];
            tier += usize::from(match scenario.strategy {
                kind if kind.is_hash_routing() => step == Step::Lookup,
                StrategyKind::RandomWalk => domain(here) != domain(there),
                _ => scenario.has_cache(here),
            });
        }
    }

    fn deliver(&mut self, message: Message, client: Member) {
        let Message {
            from,
            to,
            key,
            size,
            note,
            ..
        } = message;
        let (routes, world) = (&self.scenario.network.routes, &mut self.world);
        let start = match message.why {
            Transfer::Demotion => {
                world.tally.moves += 1;
                from
            }
            // A copy shares the answer's way for as long as it can.
            Transfer::Copy if routes.routers(from, client).any(|router| router == to) => to,
            Transfer::Copy => {
                self.way_back.clear();
                self.way_back.extend(routes.routers(to, from));
                let both = routes.routers(from, client).zip(self.way_back.iter().rev());
                both.take_while(|(a, b)| a == *b)
                    .last()
                    .map_or(from, |(fork, _)| fork)
            }
        };
        world.tally.carry(routes, start, to, size);
        world.me = to;
        world.size_in_hand = size;
        let strategy = &mut self.strategies[usize::from(to)];
        if strategy.transfer(world, key, size, note) {
            world.store(strategy, key, size);
        }
    }
}
