//! The bytes written for each byte put, in a full store, under each policy.

use std::path::Path;

use anyhow::Result;
use cache_store::{Meta, Options, PolicyKind, Store, charge};

use crate::workload::{KEY_LEN, name, noise, zipf};

const CAPACITY: u64 = 128 << 20;
const VALUE_LEN: usize = 1024;

pub(crate) fn report(dir: &Path) -> Result<()> {
    let held = CAPACITY / charge(CAPACITY, KEY_LEN, VALUE_LEN);
    let requests = zipf(10 * held, 12 * held as usize);
    let (warmup, measured) = requests.split_at(requests.len() / 2);
    let value = noise(VALUE_LEN);
    println!("\n| Policy | Hit ratio | Write amplification |\n|---|---|---|");
    for policy in PolicyKind::ALL {
        let folder = tempfile::TempDir::with_prefix_in("bench-store-", dir)?;
        // With a long queue, many entries would be evicted before they were ever written.
        let options = Options {
            capacity: CAPACITY,
            policy,
            write_queue_bytes: 0,
            ..Options::default()
        };
        let store = Store::open(&folder, options)?;
        let replay = |requests: &[u32]| {
            for key in requests.iter().map(|&content| name(content.into(), 1)) {
                if store.get(&key).wait().is_none() {
                    // Some policies decline some entries.
                    let _ = store.put_blocking(&key, Meta::now(), &value);
                }
            }
            store.flush().map(|()| store.stats())
        };
        let (before, after) = (replay(warmup)?, replay(measured)?);
        println!(
            "| `{policy}` | {:.3} | {:.2} |",
            1.0 - (after.misses_absent - before.misses_absent) as f64 / measured.len() as f64,
            (after.written_bytes - before.written_bytes) as f64
                / (after.put_bytes - before.put_bytes) as f64
        );
    }
    Ok(())
}
