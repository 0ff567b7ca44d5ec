//! A process that is killed while it writes.
//!
//! The child is this test binary. It follows a seeded script and reports each step that it has
//! done, so the parent knows which states each key may be found in.

use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::Duration;
use std::{env, thread};

use cache_store::{Meta, OpenError, Options, Store};

use crate::support::{MIB, fill, folder, key, missing, open, options, value};

const ROLE: &str = "STORE_TEST_CHILD";
const KEYS: u64 = 400;
/// Bounds a child whose parent has died.
const STEPS: u64 = 20_000;

/// Starts `test` again in a child, and waits until that prints "ready".
fn spawn(test: &str, folder: &Path, round: u64) -> (Child, impl Iterator<Item = String> + use<>) {
    let mut child = Command::new(env::current_exe().unwrap())
        .args(["--exact", test, "--nocapture"])
        .env(ROLE, format!("{round} {}", folder.display()))
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let mut lines = BufReader::new(child.stdout.take().unwrap())
        .lines()
        .map(Result::unwrap);
    assert!(lines.any(|line| line.ends_with("ready")));
    (child, lines)
}

fn role() -> Option<(u64, String)> {
    let role = env::var(ROLE).ok()?;
    let (round, folder) = role.split_once(' ')?;
    Some((round.parse().ok()?, folder.to_owned()))
}

fn kill(mut child: Child) {
    child.kill().unwrap();
    child.wait().unwrap();
}

#[derive(Clone, Copy)]
enum Step {
    /// A key and a version, from which the value and times follow.
    Put(u64, u64),
    /// Like a flush, it makes all before it durable.
    Purge(u64),
}

fn script(round: u64) -> impl Iterator<Item = Step> {
    let mut rng = fastrand::Rng::with_seed(round);
    (0..STEPS).map(move |step| {
        // Low keys change often and high ones seldom, so compaction has old entries to move.
        let number = rng.u64(..KEYS) * rng.u64(1..=KEYS) / KEYS;
        if rng.u32(..400) == 0 {
            Step::Purge(number)
        } else {
            Step::Put(number, round * STEPS + step)
        }
    })
}

fn content(version: u64) -> (Meta, Vec<u8>) {
    (
        Meta {
            stored_at: version,
            fresh_until: !version,
            expires_at: u64::MAX,
        },
        value(version, (version * 7919 % 2000) as usize),
    )
}

/// Some rounds change the capacity, and some are killed while they do.
fn settings(round: u64) -> Options {
    let capacity = [MIB, MIB, MIB, 2 * MIB, MIB, MIB, 4 * MIB][round as usize % 7];
    Options {
        write_queue_bytes: 0,
        io_uring: !round.is_multiple_of(3),
        ..options(capacity)
    }
}

fn follow_script(round: u64, folder: &str) {
    println!("ready");
    let store = Store::open(folder, settings(round)).unwrap();
    for (done, step) in script(round).enumerate() {
        match step {
            Step::Put(number, version) => {
                let (meta, bytes) = content(version);
                store.put_blocking(&key(number), meta, &bytes).unwrap();
            }
            Step::Purge(number) => _ = store.purge(&key(number)).unwrap(),
        }
        std::io::stdout()
            .write_all(format!("{done}\n").as_bytes())
            .unwrap();
    }
}

#[test]
fn two_hundred_kills_lose_nothing_acknowledged_and_bring_nothing_back() {
    if let Some((round, folder)) = role() {
        return follow_script(round, &folder);
    }
    let folder = folder();
    let mut rng = fastrand::Rng::with_seed(1);
    let mut found: Vec<Option<u64>> = vec![None; KEYS as usize];
    for round in 0..200 {
        let test = "crash::two_hundred_kills_lose_nothing_acknowledged_and_bring_nothing_back";
        let (child, mut lines) = spawn(test, folder.path(), round);
        let mut done = lines
            .by_ref()
            .take(rng.usize(..2500).saturating_sub(400))
            .count();
        thread::sleep(Duration::from_micros(rng.u64(..8000)));
        kill(child);
        done += lines.filter(|line| line.parse::<u64>().is_ok()).count();

        // A key has its state at the last acknowledged purge or any later one. If it has changed
        // since, it may also be between versions.
        let steps: Vec<Step> = script(round).take(done + 1).collect();
        let durable = steps
            .iter()
            .take(done)
            .rposition(|step| matches!(step, Step::Purge(_)))
            .map_or(0, |at| at + 1);
        let mut allowed: Vec<Vec<Option<u64>>> = found.iter().map(|&state| vec![state]).collect();
        for (at, &step) in steps.iter().enumerate() {
            let (number, state) = match step {
                Step::Put(number, version) => (number, Some(version)),
                Step::Purge(number) => (number, None),
            };
            let states = &mut allowed[number as usize];
            if at < durable {
                *states = vec![state];
            } else {
                states.extend([state, None]);
            }
        }

        let store = Store::open(&folder, settings(round)).unwrap();
        for (number, states) in allowed.iter().enumerate() {
            let entry = store.get(&key(number as u64)).wait();
            found[number] = entry.as_ref().map(|entry| entry.meta().stored_at);
            assert!(
                states.contains(&found[number]),
                "round {round}: key {number} has {:?}, not one of {states:?}",
                found[number]
            );
            assert!(
                entry.is_none_or(|entry| (entry.meta(), entry.as_ref().to_vec())
                    == content(entry.meta().stored_at))
            );
        }
    }
    assert!(found.iter().flatten().count() > 300);
}

#[test]
fn what_was_stored_a_second_before_a_kill_is_served_without_any_flush() {
    if let Some((_, folder)) = role() {
        let store = open(folder, 8 * MIB);
        fill(&store, 0..1000);
        println!("ready");
        return thread::sleep(Duration::from_secs(30));
    }
    let folder = folder();
    let test = "crash::what_was_stored_a_second_before_a_kill_is_served_without_any_flush";
    let (child, _lines) = spawn(test, folder.path(), 0);
    let second_process = Store::open(&folder, options(8 * MIB));
    thread::sleep(Duration::from_secs(1));
    kill(child);
    assert!(matches!(second_process, Err(OpenError::InUse(_))));
    assert_eq!(missing(&open(&folder, 8 * MIB), 0..1000), []);
}
