//! python-ndn's own tools, unmodified, as the client of an origin.

use std::fs;
use std::path::Path;

use lab::{Family, Lab, Namespace};
use sha2::{Digest, Sha256};
use testkit::{Daemon, succeeds};

use crate::support::{BINARY, patient};

const FILE_BYTES: usize = 20_000_000;
const SEGMENT_BYTES: usize = 8000;

fn tool(
    program: &Path,
    host: &Namespace,
    forwarder: std::net::SocketAddr,
    lab: &Lab,
) -> std::process::Command {
    let mut command = host.command(program);
    command
        .env("NDN_CLIENT_TRANSPORT", format!("udp://{forwarder}"))
        .env("HOME", lab.path(""));
    command
}

fn random_file(path: &Path, len: usize) {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(1).fill(&mut bytes);
    fs::write(path, &bytes).unwrap();
}

fn origin_fetches(lab: &Lab) -> u64 {
    ["n1", "n2", "n3"]
        .iter()
        .map(|node| lab.events(node, "origin_fetches"))
        .sum()
}

#[test]
fn python_ndn_fetches_twenty_megabytes_and_then_takes_no_segment_from_the_origin() {
    let python = testkit::installed(BINARY, "python-ndn/bin/pyndntools");
    let Some(python) = python.filter(|_| lab::available()) else {
        return;
    };
    let (family, segments) = (Family::V4, (FILE_BYTES / SEGMENT_BYTES) as u64);
    let mut lab = Lab::new(BINARY, patient(family, 3), family.client()).unwrap();
    fs::create_dir(lab.path("files")).unwrap();
    random_file(&lab.path("files/big"), FILE_BYTES);
    let mut publish = lab.command_on(
        &lab.hosts.get(family.origin().ip()),
        &["publish", "--segment-size=8000"],
    );
    let _origin = Daemon::start(
        publish
            .arg(format!("--listen={}", family.origin()))
            .arg(lab.path("files")),
    );
    lab.start_all();
    for most_fetches in [segments + 20, 1] {
        let before = origin_fetches(&lab);
        let mut fetch = tool(&python, &lab.client, lab.address("r1"), &lab);
        succeeds(
            fetch
                .args(["catchunks", "/big/32=metadata", "-o"])
                .arg(lab.path("got")),
        );
        let [sent, got] =
            ["files/big", "got"].map(|file| Sha256::digest(fs::read(lab.path(file)).unwrap()));
        assert_eq!(sent, got);
        // The one that is left is for the newest version's name.
        assert!(origin_fetches(&lab) - before <= most_fetches);
        fs::remove_file(lab.path("got")).unwrap();
    }
    assert!(lab.in_kernel("r1", "steered") >= 2 * segments - 10);
}
