//! Where an Interest may go: by its scope, its forwarding hint and its name.

use ndn::Interest;
use ndn::name::{is_localhop, is_localhost};
use router_common::trial;

use super::Forwarder;
use super::faces::Faces;
use crate::batch::Batch;
use crate::request::{Downstream, FaceId, Request, Role};
use crate::table::fib::NextHop;
use crate::table::pit_entry::{Reach, Scope};

/// The most names of one forwarding hint that are looked up.
const MAX_HINTS: usize = 8;

impl<F: Faces> Forwarder<F> {
    pub(super) fn reach(
        &self,
        batch: &Batch<'_>,
        interest: &Interest<'_>,
        request: &Request<F::Downstream>,
    ) -> Reach {
        let sender = (batch.fib.has_producers).then(|| self.own_producer(batch, interest, request));
        let sender = sender.flatten();
        let has_made_its_hop = is_localhop(interest.name) && !request.downstream.is_local();
        // Only this node can route a producer's own Interest past that producer.
        let scope =
            if is_localhost(interest.name) || (request.role == Role::Produce && sender.is_none()) {
                Scope::OwnProducers
            } else if has_made_its_hop || interest.hop_limit == Some(1) {
                Scope::AllProducers
            } else {
                Scope::Anywhere
            };
        Reach { scope, sender }
    }

    /// The face that has sent the Interest, if it has a route for it. The Interest may have been to
    /// another node since, and is then known by its Nonce.
    fn own_producer(
        &self,
        batch: &Batch<'_>,
        interest: &Interest<'_>,
        request: &Request<F::Downstream>,
    ) -> Option<FaceId> {
        let relayed = || self.pit.stream_with(interest.name, request.nonce);
        let face = request.downstream.stream().or_else(relayed)?;
        let is_routed = |name| {
            let is_own = |hop| hop == NextHop::Producer(face);
            let (_, found) = (batch.applications.rib).longest_match(name, batch.now, is_own);
            !found.is_empty()
        };
        let mut names = interest
            .hints()
            .take(MAX_HINTS)
            .chain([interest.full_name()]);
        names.any(is_routed).then_some(face)
    }

    /// Best first. The first hint that has more than a default route decides, and else the name.
    pub(super) fn next_hops(
        &self,
        batch: &Batch<'_>,
        interest: &Interest<'_>,
        Reach { scope, sender }: Reach,
    ) -> Vec<NextHop> {
        // `doctor` waits for the Nack, which a producer of `/` would not send.
        let is_trial = interest.name.starts_with(trial::PREFIX);
        let is_usable = |hop: NextHop| match hop {
            NextHop::Origin(_) => scope == Scope::Anywhere,
            _ if is_trial => false,
            NextHop::Producer(face) => sender != Some(face),
            NextHop::Node(node) => scope != Scope::OwnProducers && batch.is_up(node),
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
