//! The quickest path between every two routers.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use cache_policy::strategy::Member;
use rayon::prelude::*;

use super::{Link, Topology};

/// One tree of shortest paths by delay for each router. Among equal paths, the first found stays.
#[derive(Debug)]
pub struct Routes {
    count: usize,
    /// By root, then by router.
    delays_ms: Vec<f64>,
    /// By root, then by router: the link that leads toward the root.
    links_up: Vec<u32>,
    links: Vec<Link>,
}

/// One link of a path.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hop {
    /// Its index in the topology.
    pub link: usize,
    /// The router that it leads to.
    pub to: Member,
}

impl Routes {
    /// Runs Dijkstra's search from every router.
    pub fn new(topology: &Topology) -> Self {
        let count = topology.nodes.len();
        let neighbours = topology.neighbours();
        let mut delays_ms = vec![f64::INFINITY; count * count];
        let mut links_up = vec![0; count * count];
        let rows = delays_ms
            .par_chunks_mut(count)
            .zip(links_up.par_chunks_mut(count));
        rows.enumerate().for_each(|(root, (delays, links_up))| {
            delays[root] = 0.0;
            let mut arrivals = 0_u32;
            // The bits of a delay sort as it does, and equal delays leave in order of arrival.
            let mut queue = BinaryHeap::from([Reverse((0, arrivals, root))]);
            while let Some(Reverse((bits, _, near))) = queue.pop() {
                if bits != delays[near].to_bits() {
                    continue;
                }
                for &(far, link) in &neighbours[near] {
                    let (far, delay) = (
                        usize::from(far),
                        delays[near] + topology.links[link].delay_ms,
                    );
                    if delay < delays[far] {
                        (delays[far], links_up[far]) = (delay, link as u32);
                        arrivals += 1;
                        queue.push(Reverse((delay.to_bits(), arrivals, far)));
                    }
                }
            }
        });
        Self {
            count,
            delays_ms,
            links_up,
            links: topology.links.clone(),
        }
    }

    /// The one-way delay between two routers.
    #[inline]
    pub fn delay_ms(&self, a: Member, b: Member) -> f64 {
        self.delays_ms[usize::from(a) * self.count + usize::from(b)]
    }

    /// The one-way delays from one router to all.
    pub fn delays_ms(&self, from: Member) -> &[f64] {
        &self.delays_ms[usize::from(from) * self.count..][..self.count]
    }

    /// The links from `from` to `to`, in order. All paths to one router form a tree.
    pub fn path(&self, from: Member, to: Member) -> impl Iterator<Item = Hop> {
        let links_up = &self.links_up[usize::from(to) * self.count..][..self.count];
        let mut at = from;
        std::iter::from_fn(move || {
            (at != to).then(|| {
                let link = links_up[usize::from(at)] as usize;
                let [a, b] = self.links[link].ends;
                at = if at == a { b } else { a };
                Hop { link, to: at }
            })
        })
    }

    /// The routers from `from` to `to`, both included.
    pub fn routers(&self, from: Member, to: Member) -> impl Iterator<Item = Member> {
        std::iter::once(from).chain(self.path(from, to).map(|hop| hop.to))
    }

    /// The summed cost of the links from `from` to `to`.
    pub fn cost(&self, from: Member, to: Member) -> f64 {
        self.path(from, to)
            .map(|hop| self.links[hop.link].cost)
            .sum()
    }
}
