//! What a cluster file must say for live members to see the network as simulated ones do.

use cache_policy::strategy::{Member, StrategyKind};
use rustc_hash::FxHashMap;

use super::Scenario;
use super::layout::Layout;

/// Lists are by router. Where objects have different origins, they describe those of one origin.
pub(crate) struct Wiring {
    /// The cluster that serves it.
    pub(crate) clusters: Vec<u16>,
    /// The cache at which its clients' requests start.
    pub(crate) entries: Vec<Option<Member>>,
    /// The next cache toward the origin.
    pub(crate) parents: Vec<Option<Member>>,
    /// The router of the origin that serves it.
    pub(crate) egresses: Vec<Member>,
    /// The cluster asked after its own.
    pub(crate) next_clusters: Vec<Option<u16>>,
    /// Empty unless the strategy reads it.
    pub(crate) betweenness: Vec<f32>,
    /// Empty unless the strategy reads it.
    pub(crate) allotments: Vec<FxHashMap<Member, u64>>,
}

impl Scenario {
    pub(crate) fn wiring(&self) -> Wiring {
        let (layout, network) = (Layout::new(self), &self.network);
        let routers = || 0..network.routers() as Member;
        let origin = |router| network.origin_index(0, router, self.seed);
        let cluster = |router: Member| layout.clusters[usize::from(router)];
        let above = |router| layout.upstream.get(origin(router))?[usize::from(router)];
        let entry = |router: Member| {
            let ingress = layout.ingress[usize::from(router)];
            let own_cluster = layout.members[usize::from(cluster(router))].iter().copied();
            let delay = |&cache: &Member| network.routes.delay_ms(router, cache).to_bits();
            (self.has_cache(ingress).then_some(ingress))
                .or_else(|| above(router))
                .or_else(|| own_cluster.min_by_key(delay))
        };
        let has_tiers = self.strategy != StrategyKind::Edge;
        let next_cluster = |router| layout.homes.next_cluster(origin(router), cluster(router));
        Wiring {
            entries: routers().map(entry).collect(),
            parents: routers()
                .map(|router| above(router).filter(|_| has_tiers))
                .collect(),
            egresses: routers()
                .map(|router| network.origins[origin(router)])
                .collect(),
            next_clusters: routers().map(next_cluster).collect(),
            clusters: layout.clusters,
            betweenness: layout.betweenness,
            allotments: layout.allotments,
        }
    }
}
