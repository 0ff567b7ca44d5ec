//! A log or a table of counts is refused with a message, or gives requests whose times never
//! step back.
#![no_main]

use std::sync::LazyLock;

use planner::topology::{Network, Topology};
use planner::workload::Workload;

static NETWORK: LazyLock<Network> =
    LazyLock::new(|| Network::new(Topology::load("line:3").unwrap()));

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    let Ok(workload) = Workload::open(file.path()) else {
        return;
    };
    std::hint::black_box(workload.catalogue_size());
    let mut requests = workload.requests(&NETWORK, 1).unwrap();
    let mut time = 0.0;
    for request in std::iter::from_fn(|| requests.next_request().unwrap()).take(100) {
        assert!(request.time.is_finite() && request.time >= time);
        time = request.time;
    }
});
