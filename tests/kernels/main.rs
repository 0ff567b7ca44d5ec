//! Routers and nodes on Debian's kernels and real drivers, in virtual machines.

mod cases;
#[path = "../http/support/mod.rs"]
#[allow(dead_code, unused_imports, reason = "the tests of HTTP use the rest")]
mod http_support;
mod one_address;
mod scripts;
mod site;
#[path = "../router/station.rs"]
#[allow(dead_code, reason = "the router's tests use the rest")]
mod station;
#[path = "../router/support.rs"]
#[allow(dead_code, reason = "the router's tests use the rest")]
mod support;
#[path = "../one_address/web.rs"]
#[allow(dead_code, reason = "the tests of the one address use the rest")]
mod web;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::time::Instant;

use lab::{Guest, Kernel};

const TOOLS: [&str; 5] = ["bpftool", "ethtool", "ip", "prlimit", "setpriv"];

/// Boots once, since that takes longer than a case. `KERNEL_CASE` picks the cases with it in their names.
fn run_cases(series: &'static str) {
    let target = Path::new(support::BINARY).ancestors().nth(2).unwrap();
    let kernel = Kernel::find(target, series);
    let mut needed = Guest::PROGRAMS.into_iter().chain(TOOLS);
    let is_possible = lab::available()
        && needed.all(|tool| testkit::available(tool, testkit::find(tool).is_some()))
        && testkit::available(
            &format!("Linux {series}, which `cargo xtask test` gets"),
            kernel.is_some(),
        );
    let Some(kernel) = kernel.filter(|_| is_possible) else {
        return;
    };
    let tools = TOOLS.into_iter().filter_map(testkit::find);
    let programs: Vec<_> = tools.chain([PathBuf::from(support::BINARY)]).collect();
    let guest = Guest::boot(&kernel, &site::NICS, &programs, None).unwrap();
    assert!(
        guest
            .run("uname -r")
            .unwrap()
            .starts_with(&format!("{series}."))
    );
    let (machine, wanted) = (
        site::Machine { guest, series },
        std::env::var("KERNEL_CASE").unwrap_or_default(),
    );
    let mut failed = Vec::new();
    for (name, case) in cases::ALL.iter().filter(|(name, _)| name.contains(&wanted)) {
        let start = Instant::now();
        if catch_unwind(AssertUnwindSafe(|| case(&machine))).is_err() {
            failed.push(name);
        }
        println!("Linux {series}: {name} took {:.0?}", start.elapsed());
    }
    assert!(failed.is_empty(), "on Linux {series}: {failed:?}");
}

#[test]
fn linux_6_1() {
    run_cases("6.1");
}

#[test]
fn linux_6_12() {
    run_cases("6.12");
}
