//! Where an Interest may go: by its scope, its forwarding hint and its name.

use ndn::Interest;
use ndn::name::{is_localhop, is_localhost};

use super::Forwarder;
use super::faces::Faces;
use crate::batch::Batch;
use crate::request::{Downstream, Request, Role};
use crate::table::fib::NextHop;
use crate::table::pit_entry::Scope;

/// The most names of one forwarding hint that are looked up.
const MAX_HINTS: usize = 8;

pub(super) fn scope<D: Downstream>(interest: &Interest<'_>, request: &Request<D>) -> Scope {
    let has_made_its_hop = is_localhop(interest.name) && !request.downstream.is_local();
    if request.role == Role::Produce || is_localhost(interest.name) {
        Scope::OwnProducers
    } else if has_made_its_hop || interest.hop_limit == Some(1) {
        Scope::AllProducers
    } else {
        Scope::Anywhere
    }
}

impl<F: Faces> Forwarder<F> {
    /// Best first. The first hint that has more than a default route decides, and else the name.
    pub(super) fn next_hops(
        &self,
        batch: &Batch<'_>,
        interest: &Interest<'_>,
        request: &Request<F::Downstream>,
        scope: Scope,
    ) -> Vec<NextHop> {
        // An application never gets its own Interest, even one that has been to another node.
        let mut asking = Vec::from_iter(request.downstream.stream());
        if batch.fib.has_producers {
            asking.extend(self.pit.streams_with(interest.name, request.nonce));
        }
        let is_usable = |hop: NextHop| match hop {
            NextHop::Producer(face) => !asking.contains(&face),
            NextHop::Node(node) => scope != Scope::OwnProducers && batch.is_up(node),
            NextHop::Origin(_) => scope == Scope::Anywhere,
        };
        let hints = interest.hints().take(MAX_HINTS);
        let (_, mut next_hops) = (hints.map(|hint| longest_match(batch, hint, is_usable)))
            .find(|&(prefix_bytes, _)| prefix_bytes > 0)
            .unwrap_or_else(|| longest_match(batch, interest.full_name(), is_usable));
        self.measurements.put_slow_last(&mut next_hops, batch.now);
        next_hops
    }
}

/// The size of the longest prefix with a usable next hop, and those: producers, and then origins.
fn longest_match(
    batch: &Batch<'_>,
    name: &[u8],
    is_usable: impl Fn(NextHop) -> bool + Copy,
) -> (usize, Vec<NextHop>) {
    let registered = || (batch.applications.rib).longest_match(name, batch.now, is_usable);
    let (mut longest, mut next_hops) =
        (batch.fib.has_producers.then(registered)).unwrap_or_default();
    if let Some(entry) = batch.fib.longest_match(name)
        && entry.prefix_bytes >= longest
        && is_usable(NextHop::Origin(entry.origins[0]))
    {
        if entry.prefix_bytes > longest {
            (longest, next_hops) = (entry.prefix_bytes, Vec::new());
        }
        next_hops.extend(entry.origins.iter().copied().map(NextHop::Origin));
    }
    (longest, next_hops)
}
