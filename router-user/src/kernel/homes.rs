//! The buckets and pins that one router steers by, in the layout that XDP reads.

use cluster::{Router, Routes};
use router_common::table::{self, BUCKETS, Line, NO_NODE};

/// Only nodes that are serving appear in it.
pub(super) struct Homes {
    pub(super) buckets: Vec<u16>,
    pub(super) pins: Vec<Line>,
}

impl Homes {
    pub(super) fn new(routes: &Routes, router: &Router) -> Self {
        let cluster = routes.cluster_for(router);
        let serving: Vec<_> = routes.ids().map(|node| routes.is_serving(node)).collect();
        let is_serving = |node: u16| serving[usize::from(node)];
        let nobody = (!serving.contains(&true)).then_some(NO_NODE);
        if let Some(only) = routes.entry_for(router).or(nobody) {
            return Self {
                buckets: vec![only; BUCKETS],
                pins: Vec::new(),
            };
        }
        let (buckets, pins) = routes.tables(cluster);
        let home = |bucket| buckets.home_among(bucket, is_serving).unwrap_or(NO_NODE);
        let if_serving = |slot| match table::slot_value(slot, slot) {
            Some(node) if is_serving(node) => slot,
            _ => 0,
        };
        Self {
            buckets: (0..BUCKETS as u64).map(home).collect(),
            pins: (pins.lines().iter().map(|line| line.map(if_serving))).collect(),
        }
    }
}
