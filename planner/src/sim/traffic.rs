//! The load on each link.

use cache_policy::strategy::Member;

use crate::topology::Routes;

/// Up to this many routers, traffic is summed by pair and spread over the paths only at the end.
const MOST_ROUTERS_BY_PAIR: usize = 512;

/// Requests that go one way, and objects that go the other.
#[derive(Clone, Copy, Default)]
pub(super) struct Load {
    pub(super) requests: u64,
    pub(super) objects: u64,
    /// The summed size of the objects.
    pub(super) size: f64,
}

impl Load {
    #[inline]
    fn add(&mut self, other: Self) {
        self.requests += other.requests;
        self.objects += other.objects;
        self.size += other.size;
    }
}

pub(super) struct Traffic {
    routers: usize,
    /// By the router that asks, then by the router that answers.
    by_pair: Vec<Load>,
    /// By link: first the load whose objects travel toward the link's higher-numbered end.
    by_link: Vec<[Load; 2]>,
}

impl Traffic {
    pub(super) fn new(routers: usize, links: usize) -> Self {
        let pairs = if routers <= MOST_ROUTERS_BY_PAIR {
            routers * routers
        } else {
            0
        };
        Self {
            routers,
            by_pair: vec![Load::default(); pairs],
            by_link: vec![Default::default(); links],
        }
    }

    #[inline]
    pub(super) fn add(&mut self, routes: &Routes, asker: Member, answerer: Member, load: Load) {
        let pair = usize::from(asker) * self.routers + usize::from(answerer);
        match self.by_pair.get_mut(pair) {
            Some(sum) => sum.add(load),
            None => self.spread(routes, asker, answerer, load),
        }
    }

    fn spread(&mut self, routes: &Routes, asker: Member, answerer: Member, load: Load) {
        let mut at = answerer;
        for hop in routes.path(answerer, asker) {
            self.by_link[hop.link][usize::from(hop.to < at)].add(load);
            at = hop.to;
        }
    }

    pub(super) fn into_links(mut self, routes: &Routes) -> Vec<[Load; 2]> {
        for (pair, load) in std::mem::take(&mut self.by_pair).into_iter().enumerate() {
            if load.requests + load.objects > 0 {
                let (asker, answerer) = (pair / self.routers, pair % self.routers);
                self.spread(routes, asker as Member, answerer as Member, load);
            }
        }
        self.by_link
    }
}
