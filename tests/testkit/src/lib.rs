//! What the tests of several crates share.

mod admin;
mod allocator;
mod cluster;
mod daemon;
mod peer;
mod ports;

use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

pub use nix::sys::signal::Signal;

pub use admin::{Admin, series_in};
pub use allocator::WatchedAllocator;
pub use cluster::{Cluster, fails, succeeds};
pub use daemon::Daemon;
pub use peer::{Origin, Packet, Peer, data, interest, interest_with, name};
pub use ports::{are_unused, free_address};

/// Polls until `probe` gives something. Fails after a time that even a loaded machine keeps to.
#[track_caller]
pub fn wait_for<T>(what: &str, probe: impl FnMut() -> Option<T>) -> T {
    wait_within(Duration::from_secs(30), what, probe)
}

/// The same, for something that is slow by design.
#[track_caller]
pub fn wait_within<T>(limit: Duration, what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + limit;
    loop {
        if let Some(found) = probe() {
            return found;
        }
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// Polls until `holds` does, as [`wait_for`] would.
#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    wait_for(what, || holds().then_some(()));
}

/// Whether a test that needs `what` can run. When it cannot, says that the test was skipped, or
/// fails it under `CI=true`.
#[must_use]
pub fn available(what: &str, present: bool) -> bool {
    if !present {
        let in_ci = std::env::var("CI").is_ok_and(|value| value == "true");
        assert!(!in_ci, "this test needs {what}, and CI may not skip it");
        let thread = std::thread::current();
        let test = thread.name().unwrap_or("a test");
        // Not eprintln!, whose output the harness hides for a test that passes.
        let _ = writeln!(std::io::stderr(), "SKIPPED {test}: it needs {what}");
    }
    present
}

/// Whether an outside program is installed. See [`available`].
#[must_use]
pub fn has(program: &str) -> bool {
    let runs = std::process::Command::new(program)
        .arg("--version")
        .output();
    available(program, runs.is_ok())
}

/// Where a program is, or a file that is given by its whole path.
pub fn find(program: &str) -> Option<PathBuf> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let folders = std::env::split_paths(&path).chain([
        "/usr/sbin".into(),
        "/sbin".into(),
        unpacked_programs(),
    ]);
    folders
        .map(|folder| folder.join(program))
        .find(|file| file.exists())
}

/// Where tasks put the programs that they could not install.
pub fn unpacked_programs() -> PathBuf {
    checkout().join("target/tools/bin")
}

/// A file that `cargo xtask test` installs, in the target folder that `binary` was built in. See
/// [`available`].
pub fn installed(binary: &str, relative: &str) -> Option<PathBuf> {
    let target = Path::new(binary).ancestors().nth(2)?;
    let path = target.join("tools").join(relative);
    let what = format!("{relative}, which `cargo xtask test` installs");
    available(&what, path.exists()).then_some(path)
}

/// The root of the checkout.
pub fn checkout() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .ancestors()
        .nth(2)
        .expect("this crate is inside the checkout")
}

/// A file of the outside data kept beside the checkout, or `None` if the test is to be skipped.
pub fn shared(relative: &str) -> Option<PathBuf> {
    let path = checkout().join("../shared").join(relative);
    available(&format!("../shared/{relative}"), path.exists()).then_some(path)
}

/// `bytes` with one to three faults: a byte changed, put in or left out, or the end cut off.
pub fn mutate(bytes: &[u8], rng: &mut fastrand::Rng) -> Vec<u8> {
    let mut bytes = bytes.to_vec();
    for _ in 0..rng.usize(1..=3) {
        let at = rng.usize(..=bytes.len());
        match (rng.u8(..8), bytes.get_mut(at)) {
            (0, _) => bytes.truncate(at),
            (1, _) | (_, None) => bytes.insert(at, rng.u8(..)),
            (2, _) => _ = bytes.remove(at),
            (3, Some(byte)) => *byte = [0, 1, 252, 253, 254, 255][rng.usize(..6)],
            (_, Some(byte)) => *byte ^= 1 << rng.u8(..8),
        }
    }
    bytes
}
