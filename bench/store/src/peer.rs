//! Put and get rates beside foyer's, with the content in memory and at four times the memory.

use std::hint::black_box;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};

use crate::contenders::{Contender, Foyer, FoyerIo, hashroute};
use crate::page_cache::sync;
use crate::workload::{KEY_LEN, name, noise, zipf};

/// The memory cap, and the content that is "in memory".
pub(crate) const MEMORY: usize = 256 << 20;
/// Gets in flight, dealt out over the runtime's threads.
const CLIENTS: usize = 32;
const MEASURED: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Case {
    /// `None` is the store.
    pub(crate) foyer: Option<FoyerIo>,
    pub(crate) value_len: usize,
    pub(crate) capped: bool,
}

impl Case {
    fn entries(self) -> usize {
        (if self.capped { 4 * MEMORY } else { MEMORY }) / self.value_len
    }
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Rates {
    pub(crate) puts: f64,
    pub(crate) gets: f64,
    pub(crate) amplification: f64,
}

pub(crate) fn measure(case: Case, folder: &Path) -> Result<Rates> {
    let entries = case.entries();
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .enable_all()
        .build()?;
    runtime.block_on(async {
        let Some(io) = case.foyer else {
            let capacity = entries * case.value_len * 2;
            return drive(hashroute(folder, capacity as u64)?, case, folder).await;
        };
        // Under the cap, foyer's index, buffers and allocator need the rest.
        let memory = if case.capped { MEMORY / 4 } else { 2 * MEMORY };
        let disk = entries * Foyer::footprint(case.value_len) / 4 * 5;
        drive(Foyer::open(folder, io, memory, disk).await?, case, folder).await
    })
}

async fn drive(mut cache: impl Contender, case: Case, folder: &Path) -> Result<Rates> {
    let (entries, value_len) = (case.entries() as u64, case.value_len);
    // Under the cap, the popular content must first come in from disk.
    let warmup_time = MEASURED * if case.capped { 2 } else { 1 };
    let value = noise(value_len);
    let requests = zipf(entries, 1 << 21);
    let start = Instant::now();
    for number in 0..entries {
        cache.put(name(number, 100), &value).await?;
    }
    let written = cache.drain().await?;
    sync(folder)?;
    let puts = entries as f64 / start.elapsed().as_secs_f64();

    let (warmup, measured) = requests.split_at(requests.len() / 2);
    get_rate(&cache, warmup, value_len, warmup_time).await?;
    Ok(Rates {
        puts,
        gets: get_rate(&cache, measured, value_len, MEASURED).await?,
        amplification: written as f64 / (entries as f64 * (KEY_LEN + value_len) as f64),
    })
}

async fn get_rate(
    cache: &impl Contender,
    requests: &[u32],
    value_len: usize,
    time: Duration,
) -> Result<f64> {
    let start = Instant::now();
    let mut clients = tokio::task::JoinSet::new();
    for share in requests.chunks(requests.len() / CLIENTS) {
        let (cache, share) = (cache.clone(), share.to_vec());
        clients.spawn(async move {
            let (mut out, mut hits, mut misses) = (vec![0; value_len], 0_u64, 0_u64);
            for batch in share
                .chunks(16)
                .cycle()
                .take_while(|_| start.elapsed() < time)
            {
                for &content in batch {
                    let hit = cache
                        .get(&name(content.into(), 100), black_box(&mut out))
                        .await;
                    *if hit { &mut hits } else { &mut misses } += 1;
                }
            }
            (hits, misses)
        });
    }
    let (hits, misses) = clients
        .join_all()
        .await
        .into_iter()
        .fold((0, 0), |sum, one| (sum.0 + one.0, sum.1 + one.1));
    ensure!(
        misses <= hits / 100,
        "{misses} misses to {hits} hits, though all the content should fit"
    );
    Ok(hits as f64 / start.elapsed().as_secs_f64())
}
