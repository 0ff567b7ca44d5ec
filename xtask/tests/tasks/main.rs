//! The tasks that show, make and stress a release, and the layout of the tree that they build.

mod demo;
mod dist;
mod layout;
mod soak;

use std::path::Path;
use std::process::Command;

/// A task that is given the `hashroute` that was built for the workspace's tests.
fn task(name: &str) -> Option<Command> {
    let xtask = Path::new(env!("CARGO_BIN_EXE_xtask"));
    let binary = xtask.with_file_name("hashroute");
    let mut command = Command::new(xtask);
    command.args([name, "--binary"]).arg(&binary);
    testkit::available("a built hashroute", binary.exists()).then_some(command)
}

#[test]
fn load_says_how_to_make_a_cluster_file() {
    let mut load = Command::new(env!("CARGO_BIN_EXE_xtask"));
    load.args(["load", "--interface=lab0", "--config=absent.toml"]);
    testkit::fails(&mut load, 1, "`cp packaging/cluster.toml absent.toml`");
}
