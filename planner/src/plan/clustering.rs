//! Splitting a map into clusters, each of which hash-routes on its own.

use cache_policy::strategy::Member;

use super::medoids::medoids;
use super::router_weights;
use crate::topology::Network;
use crate::workload::Demand;

/// How much the difference in demand counts beside the delay, from 0 to 1, unless told otherwise.
pub const POPULARITY_WEIGHT: f64 = 0.7;

/// A way to form clusters.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, clap::ValueEnum)]
pub enum Clustering {
    /// k-split: each new head is the router farthest from its own
    Distance,
    /// k-split, counting how routers differ in what they ask for too
    Popularity,
    /// k-medoids around the routers of highest betweenness
    Betweenness,
    /// k-medoids around the routers of least mean distance to all
    MeanDistance,
    /// k-medoids around the routers that requests are nearest to
    Pam,
}

impl Clustering {
    /// Its name on the command line.
    pub fn name(self) -> String {
        let value = clap::ValueEnum::to_possible_value(&self);
        value
            .map(|value| value.get_name().to_owned())
            .unwrap_or_default()
    }

    /// The cluster of each router, numbered from 0. There are `count`, or one a router if that is
    /// fewer, and none is empty. Only [`Self::Popularity`] reads `popularity_weight`.
    pub fn split(
        self,
        network: &Network,
        demand: &Demand,
        count: usize,
        popularity_weight: f64,
    ) -> Vec<u16> {
        let routers: Vec<_> = (0..network.routers() as Member).collect();
        let count = count.clamp(1, routers.len());
        let delays = |head: Member| network.routes.delays_ms(head).to_vec();
        let least = |scores: Vec<f64>| {
            let mut ranked = routers.clone();
            ranked.sort_by(|&a, &b| scores[usize::from(a)].total_cmp(&scores[usize::from(b)]));
            ranked.truncate(count);
            ranked
        };
        let heads = match self {
            Self::Distance => return k_split(routers.len(), count, delays),
            Self::Popularity => {
                let distances = blended(network, demand, popularity_weight);
                return k_split(routers.len(), count, distances);
            }
            Self::Betweenness => {
                let centrality = network.topology.betweenness(&vec![0.0; routers.len()]);
                least(centrality.iter().map(|value| -value).collect())
            }
            Self::MeanDistance => least(
                routers
                    .iter()
                    .map(|&router| delays(router).iter().sum())
                    .collect(),
            ),
            Self::Pam => medoids(&network.routes, &router_weights(demand), &routers, count),
        };
        around(network, &heads)
    }
}

/// Each router joins the nearest of `heads`.
fn around(network: &Network, heads: &[Member]) -> Vec<u16> {
    let mut partition = Partition::new(network.routers());
    for &head in heads {
        partition.add(head, network.routes.delays_ms(head));
    }
    partition.clusters
}

struct Partition {
    clusters: Vec<u16>,
    /// By router, the distance to its head. Below zero for a head, which so stays in its cluster.
    distances: Vec<f64>,
    heads: u16,
}

impl Partition {
    fn new(routers: usize) -> Self {
        Self {
            clusters: vec![0; routers],
            distances: vec![f64::INFINITY; routers],
            heads: 0,
        }
    }

    fn add(&mut self, head: Member, distances: &[f64]) {
        for (router, &distance) in distances.iter().enumerate() {
            let distance = if router == usize::from(head) {
                -1.0
            } else {
                distance
            };
            if distance < self.distances[router] {
                (self.distances[router], self.clusters[router]) = (distance, self.heads);
            }
        }
        self.heads += 1;
    }
}

fn k_split(routers: usize, count: usize, distances: impl Fn(Member) -> Vec<f64>) -> Vec<u16> {
    let mut partition = Partition::new(routers);
    for _ in 0..count {
        let head = farthest(&partition.distances).0;
        partition.add(head, &distances(head));
    }
    partition.clusters
}

/// The first router at the greatest distance, and that distance.
fn farthest(distances: &[f64]) -> (Member, f64) {
    let routers = distances.iter().enumerate().rev();
    let found = routers.max_by(|a, b| a.1.total_cmp(b.1));
    found.map_or((0, 0.0), |(router, &distance)| (router as Member, distance))
}

/// The delay and the Euclidean distance between routers' requests, each over its greatest, mixed.
fn blended(network: &Network, demand: &Demand, weight: f64) -> impl Fn(Member) -> Vec<f64> {
    let mut asked = vec![Vec::new(); network.routers()];
    let mut squares = vec![0.0; network.routers()];
    for object in &demand.objects {
        for &(router, requests) in &object.by_router {
            asked[usize::from(router)].push((object, requests as f64));
            squares[usize::from(router)] += (requests as f64).powi(2);
        }
    }
    let differences = move |head: Member| {
        let own = squares[usize::from(head)];
        let mut sums: Vec<_> = squares.iter().map(|square| square + own).collect();
        for (object, requests) in &asked[usize::from(head)] {
            for &(router, others) in &object.by_router {
                sums[usize::from(router)] -= 2.0 * requests * others as f64;
            }
        }
        sums.iter()
            .map(|sum| sum.max(0.0).sqrt())
            .collect::<Vec<f64>>()
    };
    // Two sweeps find a pair at least half as far apart as any, without comparing all pairs.
    let span = |distances: &dyn Fn(Member) -> Vec<f64>| {
        let edge = farthest(&distances(0)).0;
        farthest(&distances(edge)).1.max(f64::MIN_POSITIVE)
    };
    let most_different = span(&differences);
    let diameter = span(&|head| network.routes.delays_ms(head).to_vec());
    move |head| {
        let both = network.routes.delays_ms(head).iter().zip(differences(head));
        both.map(|(ms, apart)| (1.0 - weight) * ms / diameter + weight * apart / most_different)
            .collect()
    }
}
