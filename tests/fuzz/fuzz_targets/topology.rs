//! A map is refused with a message, or has a finite route between any two routers.
#![no_main]

use planner::topology::{Routes, Topology};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Ok(topology) = Topology::parse(&String::from_utf8_lossy(bytes)) else {
        return;
    };
    let routes = Routes::new(&topology);
    for (to, _) in (0..).zip(&topology.nodes) {
        assert!(routes.delay_ms(0, to).is_finite() && routes.cost(0, to).is_finite());
        assert!(routes.path(0, to).nth(topology.nodes.len()).is_none());
    }
});
