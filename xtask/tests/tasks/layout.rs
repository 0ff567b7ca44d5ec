//! The crates keep to docs/architecture.md.

use std::process::Command;

use testkit::checkout;

/// The packages that `package` is built from, itself included.
fn built_from(package: &str) -> Vec<String> {
    let mut tree = Command::new(env!("CARGO"));
    tree.args([
        "tree",
        "--frozen",
        "--edges=normal",
        "--prefix=none",
        "--package",
        package,
    ]);
    let listing = testkit::succeeds(tree.current_dir(checkout()));
    let names = listing.lines().filter_map(|line| line.split(' ').next());
    names.map(str::to_owned).collect()
}

#[test]
fn no_crate_is_built_from_another_job() {
    for (package, below, apart) in [
        (
            "cache-http",
            "cache-node",
            &["cache-ndn", "router-user", "datapath", "aya"][..],
        ),
        ("cache-ndn", "cache-node", &["cache-http", "router-user"]),
        ("router-user", "datapath", &["cache-node", "cache-store"]),
        ("bench-ndn", "output", &["planner"]),
    ] {
        let used = built_from(package);
        let uses = |other: &str| used.iter().any(|name| name == other);
        assert!(uses(below), "{package}: {used:?}");
        for other in apart {
            assert!(!uses(other), "{package} is built from {other}");
        }
    }
}

#[test]
fn the_files_that_the_architecture_names_exist() {
    let page = std::fs::read_to_string(checkout().join("docs/architecture.md")).unwrap();
    let quoted = page.split('`').filter(|text| !text.contains(' '));
    let files: Vec<_> = quoted.filter(|text| text.contains("/src/")).collect();
    assert!(files.len() > 10, "{files:?}");
    for file in files {
        assert!(checkout().join(file).is_file(), "{file}");
    }
}
