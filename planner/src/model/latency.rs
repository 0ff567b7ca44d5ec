//! The mean latency of symmetric hash-routing, given its hit ratio.

use cache_policy::strategy::Member;

use crate::topology::Network;

/// By router, its share of the requests when all clients ask equally.
pub fn client_shares(network: &Network) -> Vec<f64> {
    let mut shares = vec![0.0; network.routers()];
    for &client in &network.clients {
        shares[usize::from(client)] = 1.0 / network.clients.len() as f64;
    }
    shares
}

/// For each of `homes`, the mean round trip if it were home to everything. `requests` gives each
/// router's rate, in any unit.
pub fn home_round_trips_ms(
    network: &Network,
    requests: &[f64],
    hit_ratio: f64,
    homes: &[Member],
) -> Vec<f64> {
    let all = requests.iter().sum::<f64>().max(f64::MIN_POSITIVE);
    let round_trip = |&home: &Member| {
        let delays = network.routes.delays_ms(home);
        let from_clients: f64 = delays
            .iter()
            .zip(requests)
            .map(|(ms, rate)| ms * rate)
            .sum();
        let to_origins = network
            .origins
            .iter()
            .map(|&origin| delays[usize::from(origin)]);
        let to_egress = if network.any_origin {
            to_origins.fold(f64::INFINITY, f64::min)
        } else {
            to_origins.sum::<f64>() / network.origins.len() as f64
        };
        let miss = to_egress + network.origin_delay_ms;
        2.0 * (network.access_delay_ms + from_clients / all + (1.0 - hit_ratio) * miss)
    };
    homes.iter().map(round_trip).collect()
}

/// The mean round trip on any map, with equal caches at `caches`.
pub fn symmetric_latency_ms(
    network: &Network,
    requests: &[f64],
    hit_ratio: f64,
    caches: &[Member],
) -> f64 {
    let round_trips = home_round_trips_ms(network, requests, hit_ratio, caches);
    round_trips.iter().sum::<f64>() / caches.len() as f64
}

/// The one-way delays of a regular map with a cache and equal demand at every router.
#[derive(Clone, Copy, Debug)]
pub struct Delays {
    /// From a client to its router.
    pub access_ms: f64,
    /// Over each link of the map.
    pub link_ms: f64,
    /// From an egress to an origin.
    pub origin_ms: f64,
}

/// Where a miss can leave a mesh.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Egress {
    /// Each object has one origin, behind one router. How many routers have origins is immaterial.
    PerObject,
    /// Each of this many routers reaches every origin.
    AnyOf(u32),
}

impl Delays {
    /// The mean round trip in a full mesh of `routers`.
    pub fn mesh_ms(self, routers: u32, egress: Egress, hit_ratio: f64) -> f64 {
        let elsewhere = |places: u32| 1.0 - f64::from(places.min(routers)) / f64::from(routers);
        let exits = match egress {
            Egress::PerObject => 1,
            Egress::AnyOf(exits) => exits,
        };
        self.round_trip(elsewhere(1), elsewhere(exits), hit_ratio)
    }

    /// The mean round trip in a ring of `routers` with one egress.
    pub fn ring_ms(self, routers: u32, hit_ratio: f64) -> f64 {
        let count = f64::from(routers);
        let hops = (count * count - f64::from(routers % 2)) / (4.0 * count);
        self.round_trip(hops, hops, hit_ratio)
    }

    fn round_trip(self, hops_to_home: f64, hops_to_egress: f64, hit_ratio: f64) -> f64 {
        let miss = hops_to_egress * self.link_ms + self.origin_ms;
        2.0 * (self.access_ms + hops_to_home * self.link_ms + (1.0 - hit_ratio) * miss)
    }
}
