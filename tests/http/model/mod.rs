//! Seeded runs of three nodes through changes and faults, with every response checked:
//!
//! 1. What was made for one user never reaches another.
//! 2. A request that begins after an invalidation has been acknowledged never gets the earlier
//!    content, except across a cut that has not healed.
//!
//! `HASHROUTE_MODEL_SEEDS=4,5` chooses other seeds. A seed fixes the steps and the requests, but
//! not how they interleave. To narrow a failure down, `HASHROUTE_MODEL_WITHOUT=Kill,Put,guessed`
//! leaves out any [`Fault`], any [`Way`], or any user.

mod client;
mod content;
mod driver;
mod history;
mod origin;
mod site;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;
use std::{env, thread};

use cache_policy::strategy::StrategyKind;
use cluster::Config;
use fastrand::Rng;

use self::client::{Client, Get};
use self::driver::{Driver, Fault, Way};
use self::history::{History, Read};
use self::origin::Origin;
use self::site::{Layout, NODES, Site};

const READERS: usize = 2 * NODES;
/// These two bound a reader's load.
const MOST_READS: usize = 10_000;
const PAUSE: Duration = Duration::from_millis(20);
/// A run mostly waits for nodes to notice each other.
const RUNS_AT_ONCE: usize = 5;

#[test]
fn no_response_is_wrong_under_hash_routing() {
    check(&[0.0, 0.5].map(|local_fraction| Layout {
        strategy: StrategyKind::Symmetric,
        local_fraction,
    }));
}

#[test]
fn no_response_is_wrong_under_any_other_strategy() {
    let layouts: Vec<_> = (StrategyKind::ALL.into_iter())
        .filter(|&strategy| Config::http_supports(strategy) && strategy != StrategyKind::Symmetric)
        .map(|strategy| Layout {
            strategy,
            local_fraction: 0.0,
        })
        .collect();
    check(&layouts);
}

fn check(layouts: &[Layout]) {
    if !lab::available() || !testkit::available("nft", testkit::find("nft").is_some()) {
        return;
    }
    let seeds = env::var("HASHROUTE_MODEL_SEEDS").unwrap_or_else(|_| "1".to_owned());
    let mut report = Vec::new();
    for seed in seeds.split(',').map(|seed| seed.parse().expect("a seed")) {
        for layouts in layouts.chunks(RUNS_AT_ONCE) {
            thread::scope(|scope| {
                let start = |&layout| (layout, scope.spawn(move || run(layout, seed)));
                for (layout, run) in layouts.iter().map(start).collect::<Vec<_>>() {
                    let faults = run.join().unwrap().into_iter();
                    report.extend(faults.map(|fault| format!("Seed {seed}, {layout:?}: {fault}")));
                }
            });
        }
    }
    assert!(report.is_empty(), "\n{}", report.join("\n"));
}

fn is_wanted(kind: &str) -> bool {
    let without = env::var("HASHROUTE_MODEL_WITHOUT").unwrap_or_default();
    !without.split(',').any(|word| word == kind)
}

/// Gives what went wrong.
fn run(layout: Layout, seed: u64) -> Vec<String> {
    // Each layout gets other steps from one seed.
    let mut rng =
        Rng::with_seed(seed << 8 ^ layout.strategy as u64 ^ layout.local_fraction.to_bits());
    let (mut site, origin) = (Site::new(layout), Origin::default());
    let (mut history, is_over) = (History::default(), AtomicBool::new(false));
    let stores = layout.strategy != StrategyKind::None;
    let is_complete = site.0.client.clone().enter(|| {
        let _listening = origin.listen(site::origin());
        thread::scope(|scope| {
            let start = |reader| {
                let (rng, is_over) = (rng.fork(), &is_over);
                scope.spawn(move || keep_reading(reader % NODES, rng, is_over))
            };
            let readers: Vec<_> = (0..READERS).map(start).collect();
            let driver = Driver {
                site: &mut site,
                origin: &origin,
                history: &mut history,
                ways: wanted(&Way::ALL),
                rng,
            };
            let outcome = catch_unwind(AssertUnwindSafe(|| drive(driver, stores)));
            is_over.store(true, Relaxed);
            for reader in readers {
                history.reads.extend(reader.join().unwrap());
            }
            outcome.is_ok()
        })
    });
    if !is_complete {
        // Without the end of a cut, the history cannot be judged.
        let events: Vec<_> = history.events.iter().map(|event| &event.1).collect();
        let logs = site.0.running.iter();
        let logs: Vec<_> = logs
            .map(|(name, node)| format!("{name}:\n{}", node.log()))
            .collect();
        return vec![format!(
            "a step panicked after {events:?}\n{}",
            logs.concat()
        )];
    }
    let mut faults = history.faults();
    let (hits, reads) = (
        history.reads.iter().filter(|read| read.is_hit).count(),
        history.reads.len(),
    );
    println!("Seed {seed}, {layout:?}: {hits} hits in {reads} responses");
    if stores && hits < reads / 20 {
        faults.push(format!("only {hits} of {reads} responses were hits"));
    }
    faults
}

fn wanted<T: Copy + std::fmt::Debug>(kinds: &[T]) -> Vec<T> {
    let kinds = kinds.iter().copied();
    kinds
        .filter(|kind| is_wanted(&format!("{kind:?}")))
        .collect()
}

fn drive(mut driver: Driver<'_>, stores: bool) {
    let nodes: Vec<_> = (0..NODES).collect();
    driver.site.0.start_all();
    driver.read_everything(&nodes);
    let mut faults = wanted(&Fault::ALL);
    driver.rng.shuffle(&mut faults);
    for fault in faults {
        driver.step(fault);
    }
    for node in nodes {
        assert!(!driver.site.daemon(node).log().contains("panicked"));
        testkit::wait_until("hits after the last fault", || {
            !stores || driver.read_everything(&[node]) > 0
        });
    }
}

fn keep_reading(node: usize, mut rng: Rng, is_over: &AtomicBool) -> Vec<Read> {
    let mut client = Client::of(node);
    let turns = (0..MOST_READS).take_while(|_| !is_over.load(Relaxed));
    let read = |_| {
        thread::sleep(PAUSE);
        let get = Some(Get::draw(&mut rng));
        client.get(&get.filter(|get| get.user.is_none_or(|user| is_wanted(user.name)))?)
    };
    turns.filter_map(read).collect()
}
