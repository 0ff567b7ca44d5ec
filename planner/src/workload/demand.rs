//! Who asked for what, and how often.

use std::cmp::Reverse;
use std::ops::Range;

use anyhow::Result;
use cache_policy::strategy::Member;
use rustc_hash::FxHashMap;

use super::{Request, Workload};
use crate::topology::Network;

/// The most pairs of object and router counted at once. Past it, the rarest are forgotten.
const MAX_PAIRS: usize = 1_500_000;

/// The requests of one stretch of a workload, counted.
#[derive(Clone, Debug, Default)]
pub struct Demand {
    /// The objects, most requested first.
    pub objects: Vec<ObjectDemand>,
    /// The requests from each router, forgotten objects included.
    pub by_router: Vec<u64>,
    /// The time from the first request to the last.
    pub seconds: f64,
}

/// The requests for one object.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ObjectDemand {
    /// The object.
    pub key: u64,
    /// Its size in units.
    pub size: u64,
    /// Requests from all routers.
    pub requests: u64,
    /// The routers that asked, in ascending order, each with its requests.
    pub by_router: Vec<(Member, u64)>,
}

impl Demand {
    /// Counts the requests numbered `range`, from 0, in the run with `seed`.
    pub fn measure(
        workload: &Workload,
        network: &Network,
        seed: u64,
        range: Range<u64>,
    ) -> Result<Self> {
        let mut requests = workload.requests(network, seed)?;
        for _ in 0..range.start {
            requests.next_request()?;
        }
        let stretch = range.map_while(|_| requests.next_request().transpose());
        Self::count(network.routers(), stretch)
    }

    pub(crate) fn count(
        routers: usize,
        requests: impl Iterator<Item = Result<Request>>,
    ) -> Result<Self> {
        let mut demand = Self {
            by_router: vec![0; routers],
            ..Self::default()
        };
        let mut pairs = FxHashMap::<(u64, Member), (u64, u64)>::default();
        let mut start = None;
        for request in requests {
            let request = request?;
            demand.seconds = request.time - *start.get_or_insert(request.time);
            demand.by_router[usize::from(request.router)] += 1;
            pairs
                .entry((request.key, request.router))
                .or_insert((0, request.size))
                .0 += 1;
            if pairs.len() >= MAX_PAIRS {
                let mut rare = 1;
                while pairs.len() > MAX_PAIRS / 2 {
                    pairs.retain(|_, (count, _)| *count > rare);
                    rare *= 2;
                }
            }
        }
        let mut pairs: Vec<_> = pairs.into_iter().collect();
        pairs.sort_unstable();
        for same in pairs.chunk_by(|a, b| a.0.0 == b.0.0) {
            let by_router = same
                .iter()
                .map(|&((_, router), (count, _))| (router, count));
            let ((key, _), (_, size)) = same[0];
            demand.objects.push(ObjectDemand {
                key,
                size,
                requests: by_router.clone().map(|(_, count)| count).sum(),
                by_router: by_router.collect(),
            });
        }
        demand
            .objects
            .sort_by_key(|object| Reverse(object.requests));
        Ok(demand)
    }
}
