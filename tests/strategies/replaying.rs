//! `hashroute replay` at a cluster that has an origin of its own.

use serde_json::Value;
use testkit::{Cluster, fails, succeeds};

use crate::BINARY;

#[test]
fn hits_are_read_from_the_members_and_mistakes_are_named() {
    let cluster = Cluster::new(BINARY, 2);
    let replay = |flags: &str| {
        let words: Vec<_> = flags.split(' ').collect();
        let mut command = cluster.command(&["replay", "--retry-after", "5s"]);
        command.args(words).current_dir(cluster.folder.path());
        command
    };
    let zipf = "--contents 100 --warmup 0 --requests 300 --parallel 1 --json";
    fails(&mut replay(zipf), 1, "n0 gave no status");

    let _nodes = cluster.start(2);
    let figures: Value = serde_json::from_str(&succeeds(&mut replay(zipf))).unwrap();
    let fetched = cluster.origin.take_asked().len() as f64;
    let hit_ratio = figures[0]["hit_ratio"].as_f64().unwrap();
    assert!(fetched > 50.0 && (hit_ratio - (1.0 - fetched / 300.0)).abs() < 1e-9);

    std::fs::write(cluster.path("names"), "/a\n/b/seg=x\n").unwrap();
    for (flags, cause) in [
        (
            "--trace names",
            "1 requests failed; the first: cannot get /b/seg=x",
        ),
        ("--trace names --log names", "cannot create names"),
        (
            "--trace names --as-origin",
            "cannot stand in for the origin",
        ),
        ("--topology mesh:2 --parallel 0", "can be in flight"),
    ] {
        fails(&mut replay(flags), 1, cause);
    }
}
