//! Hash-routing: the home of an object in each cluster, and the order in which clusters are asked.

use std::collections::VecDeque;

use cache_policy::strategy::Member;
use cluster::Buckets;

use super::{Assignment, Scenario};

pub(super) struct Homes<'a> {
    scenario: &'a Scenario,
    tables: Vec<Table>,
    /// By origin, then by cluster: the next cluster on a path of the fewest clusters.
    next_clusters: Vec<Vec<Option<u16>>>,
}

enum Table {
    Modulo(Vec<Member>),
    Hash(Buckets),
}

impl Table {
    fn new(scenario: &Scenario, caches: &[Member]) -> Self {
        if scenario.assignment == Assignment::Modulo {
            return Self::Modulo(caches.to_vec());
        }
        let capacity = |cache: Member| scenario.capacities[usize::from(cache)] as f64;
        let largest = caches
            .iter()
            .map(|&cache| capacity(cache))
            .fold(0.0, f64::max);
        let weighted = caches.iter().map(|&cache| {
            let name = &scenario.network.topology.nodes[usize::from(cache)].name;
            (cache, name.as_str(), capacity(cache) / largest)
        });
        Self::Hash(Buckets::new(weighted, 0))
    }
}

impl<'a> Homes<'a> {
    /// `members` are the caches of each cluster, and `clusters` the cluster that serves each router.
    pub(super) fn new(scenario: &'a Scenario, members: &[Vec<Member>], clusters: &[u16]) -> Self {
        let mut homes = Self {
            scenario,
            tables: Vec::new(),
            next_clusters: Vec::new(),
        };
        if scenario.strategy.is_hash_routing() {
            homes.tables = members
                .iter()
                .map(|caches| Table::new(scenario, caches))
                .collect();
        }
        if scenario.params.ask_each_cluster {
            let mut adjacent = vec![Vec::new(); members.len()];
            for link in &scenario.network.topology.links {
                let [a, b] = link.ends.map(|end| clusters[usize::from(end)]);
                adjacent[usize::from(a)].push(b);
                adjacent[usize::from(b)].push(a);
            }
            let origins = scenario.network.origins.iter();
            let tree = |&origin: &Member| tree_toward(clusters[usize::from(origin)], &adjacent);
            homes.next_clusters = origins.map(tree).collect();
        }
        homes
    }

    /// `None` if the cluster has no cache.
    #[inline]
    pub(super) fn home(&self, cluster: u16, key: u64) -> Option<Member> {
        let cluster = usize::from(cluster);
        if let Some(&pinned) = self
            .scenario
            .pins
            .get(cluster)
            .and_then(|pins| pins.get(&key))
        {
            return Some(pinned);
        }
        match self.tables.get(cluster)? {
            Table::Modulo(caches) => Some(caches[key.checked_rem(caches.len() as u64)? as usize]),
            Table::Hash(buckets) => buckets.home(self.scenario.workload.name_hash(key)),
        }
    }

    pub(super) fn next_cluster(&self, origin: usize, cluster: u16) -> Option<u16> {
        self.next_clusters.get(origin)?[usize::from(cluster)]
    }
}

fn tree_toward(root: u16, adjacent: &[Vec<u16>]) -> Vec<Option<u16>> {
    let mut next = vec![None; adjacent.len()];
    let mut queue = VecDeque::from([root]);
    while let Some(near) = queue.pop_front() {
        for &far in &adjacent[usize::from(near)] {
            if far != root && next[usize::from(far)].is_none() {
                next[usize::from(far)] = Some(near);
                queue.push_back(far);
            }
        }
    }
    next
}
