//! Memory, cost per operation and restart time of a full store, as it grows.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use bench_kit::{Rounds, anonymous_bytes};
use cache_store::{Meta, Options, Store, charge};
use nix::time::{ClockId, clock_gettime};
use serde::{Deserialize, Serialize};

use crate::page_cache::chill;
use crate::workload::{KEY_LEN, name, noise};

const OPERATIONS: u64 = 1_000_000;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Case {
    pub(crate) entries: u64,
    pub(crate) value_len: usize,
    /// Names that share their last prefix.
    pub(crate) segments: u64,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Costs {
    pub(crate) bytes_per_entry: f64,
    pub(crate) put_ns: f64,
    pub(crate) get_ns: f64,
    pub(crate) miss_ns: f64,
    pub(crate) prefix_ns: f64,
    /// Not zero if the kernel took back some of the page cache, which slows every hit.
    pub(crate) cold_share: f64,
    pub(crate) restart_per_second: f64,
}

/// The CPU time of all threads for each call of `operation`, which must succeed.
fn nanoseconds_each(operation: impl FnMut(u64) -> bool) -> Result<f64> {
    let cpu_time = || clock_gettime(ClockId::CLOCK_PROCESS_CPUTIME_ID).map(Duration::from);
    let start = cpu_time()?;
    ensure!(
        (0..OPERATIONS).all(operation),
        "an operation had the wrong outcome"
    );
    Ok(cpu_time()?.saturating_sub(start).as_nanos() as f64 / OPERATIONS as f64)
}

pub(crate) fn measure(case: Case, folder: &Path) -> Result<Costs> {
    let Case {
        entries,
        value_len,
        segments,
    } = case;
    let capacity = (0..3).fold(1 << 30, |capacity, _| {
        entries * charge(capacity, KEY_LEN, value_len)
    });
    let options = Options {
        capacity,
        ..Options::default()
    };
    let (value, meta) = (noise(value_len), Meta::now());
    let before = anonymous_bytes(std::process::id())?;
    let store = Store::open(folder, options)?;
    let put = |number| {
        store
            .put_blocking(&name(number, segments), meta, &value)
            .is_ok()
    };
    ensure!((0..entries).all(put), "the store refused an entry");
    // From here on each put evicts, so the policy's memory of evicted keys is counted too.
    let put_ns = nanoseconds_each(|number| put(entries + number))?;
    store.flush()?;
    // An idle store gives back its write queue.
    std::thread::sleep(Duration::from_secs(1));
    let held = store.stats().entries;
    let bytes_per_entry = (anonymous_bytes(std::process::id())? - before) as f64 / held as f64;

    let end = entries + OPERATIONS;
    let mut rng = fastrand::Rng::with_seed(1);
    let mut resident = || name(rng.u64(end - held..end), segments);
    let get_ns = nanoseconds_each(|_| store.get(&resident()).wait().is_some())?;
    let prefix_ns = nanoseconds_each(|_| {
        store
            .get_prefix(&resident()[..KEY_LEN - 6], true)
            .wait()
            .is_some()
    })?;
    let miss_ns =
        nanoseconds_each(|number| store.get(&name(end + number, segments)).wait().is_none())?;

    let cold_share = store.stats().hits_cold as f64 / (2 * OPERATIONS) as f64;

    drop(store);
    let restart_per_second = restart_rate(folder, options, held)?;
    Ok(Costs {
        bytes_per_entry,
        put_ns,
        get_ns,
        miss_ns,
        prefix_ns,
        cold_share,
        restart_per_second,
    })
}

/// The median of three restarts from a cold page cache.
fn restart_rate(folder: &Path, options: Options, held: u64) -> Result<f64> {
    let mut rates = Rounds::default();
    for _ in 0..3 {
        chill(folder)?;
        let start = Instant::now();
        let store = Store::open(folder, options)?;
        rates.0.push(held as f64 / start.elapsed().as_secs_f64());
        ensure!(store.stats().entries == held, "the restart lost entries");
    }
    Ok(rates.median())
}
