//! What the members know of the network, worked out once before a run.

use cache_policy::strategy::{Member, StrategyKind};
use rustc_hash::FxHashMap;

use super::Scenario;
use super::homes::Homes;

pub(super) struct Layout<'a> {
    /// By router: the member that its clients' requests reach first.
    pub(super) ingress: Vec<Member>,
    /// By router: its cluster, or that of the nearest cache if its own has none.
    pub(super) clusters: Vec<u16>,
    /// The caches of each cluster, in ascending order.
    pub(super) members: Vec<Vec<Member>>,
    pub(super) homes: Homes<'a>,
    /// By origin, then by router.
    pub(super) upstream: Vec<Vec<Option<Member>>>,
    pub(super) betweenness: Vec<f32>,
    /// By router, then by edge.
    pub(super) allotments: Vec<FxHashMap<Member, u64>>,
}

impl<'a> Layout<'a> {
    pub(super) fn new(scenario: &'a Scenario) -> Self {
        let (network, kind) = (&scenario.network, scenario.strategy);
        let routers = 0..network.routers() as Member;
        let nearest: Vec<_> = routers
            .clone()
            .map(|router| nearest_cache(scenario, router))
            .collect();
        let cluster_of = |router: Member| scenario.clusters[usize::from(router)];
        let count = scenario.cluster_count();
        let mut members = vec![Vec::new(); count];
        for cache in scenario.caches() {
            members[usize::from(cluster_of(cache))].push(cache);
        }
        let serving = |router| match cluster_of(router) {
            own if members[usize::from(own)].is_empty() => cluster_of(nearest[usize::from(router)]),
            own => own,
        };
        let clusters: Vec<_> = routers.clone().map(serving).collect();
        let mut layout = Self {
            ingress: match kind {
                StrategyKind::Edge | StrategyKind::RandomWalk => nearest,
                _ => routers.collect(),
            },
            homes: Homes::new(scenario, &members, &clusters),
            clusters,
            members,
            upstream: Vec::new(),
            betweenness: Vec::new(),
            allotments: scenario.allotments.clone(),
        };
        if !kind.is_hash_routing() {
            let origins = network.origins.iter();
            layout.upstream = origins
                .map(|&origin| layout.upstream_of(scenario, origin))
                .collect();
        }
        if kind == StrategyKind::Cl4m {
            layout.betweenness = network
                .betweenness()
                .iter()
                .map(|&value| value as f32)
                .collect();
        }
        if kind == StrategyKind::Big && layout.allotments.is_empty() {
            layout.allotments = equal_allotments(scenario);
        }
        layout
    }

    /// Each router's next cache toward `origin`. A walk goes only to a domain that comes nearer to
    /// the origin than its own, so that it never returns to one.
    fn upstream_of(&self, scenario: &Scenario, origin: Member) -> Vec<Option<Member>> {
        let routes = &scenario.network.routes;
        let distance = |caches: &Vec<Member>| {
            let delays = caches.iter().map(|&cache| routes.delay_ms(origin, cache));
            delays.fold(f64::INFINITY, f64::min)
        };
        let distances: Vec<_> = self.members.iter().map(distance).collect();
        let rank = |router: Member| distances[usize::from(self.clusters[usize::from(router)])];
        let walks = scenario.strategy == StrategyKind::RandomWalk;
        let upstream = |router| {
            let mut above = routes.path(router, origin).map(|hop| hop.to);
            above.find(|&next| scenario.has_cache(next) && (!walks || rank(next) < rank(router)))
        };
        (0..scenario.network.routers() as Member)
            .map(upstream)
            .collect()
    }
}

/// The router itself if it has a cache, or if none has.
fn nearest_cache(scenario: &Scenario, router: Member) -> Member {
    if scenario.has_cache(router) {
        return router;
    }
    let delay = |&cache: &Member| scenario.network.routes.delay_ms(router, cache).to_bits();
    scenario.caches().min_by_key(delay).unwrap_or(router)
}

/// Shares each cache among the edges whose paths cross it, by the number of those paths. An edge
/// keeps at least half of its own cache, since everything enters there.
fn equal_allotments(scenario: &Scenario) -> Vec<FxHashMap<Member, u64>> {
    let network = &scenario.network;
    let mut paths = vec![FxHashMap::<Member, u64>::default(); network.routers()];
    for &client in &network.clients {
        let nearest = network.origin_index(0, client, 0);
        for (index, &origin) in network.origins.iter().enumerate() {
            let routers = network.routes.routers(client, origin);
            let mut edge = None;
            for cache in routers.filter(|&router| scenario.has_cache(router)) {
                if !network.any_origin || index == nearest {
                    *paths[usize::from(cache)]
                        .entry(*edge.get_or_insert(cache))
                        .or_default() += 1;
                }
            }
        }
    }
    for ((shares, &capacity), me) in paths.iter_mut().zip(&scenario.capacities).zip(0..) {
        let all: u64 = shares.values().sum();
        if let Some(own) = shares.get_mut(&me) {
            *own = (*own).max(all - *own);
        }
        let all: u64 = shares.values().sum();
        let (mut weight, mut given) = (0, 0);
        for share in shares.values_mut() {
            weight += *share;
            let so_far = (u128::from(capacity) * u128::from(weight) / u128::from(all)) as u64;
            *share = so_far - std::mem::replace(&mut given, so_far);
        }
    }
    paths
}
