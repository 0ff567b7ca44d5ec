//! The RIB: the prefixes that producers have registered, here and at the other nodes.
//!
//! Each node that takes registrations sends the others the first page of its list, on every change
//! and five times a second. Whoever lacks the rest asks for it. Nothing is kept on disk.

mod learnt;
mod message;
mod own;
#[cfg(test)]
mod tests;

use std::net::SocketAddr;
use std::time::Instant;

use ndn::Malformed;
use parking_lot::{Mutex, RwLock};

use self::learnt::{BURST_PAGES, LearntRoutes};
use self::message::{MAX_PREFIX_BYTES, Message};
use self::own::OwnRoutes;
pub(crate) use self::own::{Refusal, Route};
use crate::table::fib::NextHop;

#[derive(Default)]
pub(crate) struct Rib {
    pub(crate) own: RwLock<OwnRoutes>,
    pub(crate) learnt: RwLock<LearntRoutes>,
    /// The generation and the pages of the list as it was last announced.
    announced: Mutex<Option<(u64, Vec<Vec<u8>>)>>,
}

impl Rib {
    /// The size of the longest prefix with a usable next hop, and those, cheapest and nearest first.
    pub(crate) fn longest_match(
        &self,
        name: &[u8],
        now: Instant,
        is_usable: impl Fn(NextHop) -> bool,
    ) -> (usize, Vec<NextHop>) {
        let (own, learnt) = (self.own.read(), self.learnt.read());
        let mut longest = (0, Vec::new());
        for prefix in ndn::name::prefixes(name).take_while(|one| one.len() <= MAX_PREFIX_BYTES) {
            let here = own.get(prefix).iter().filter(|route| route.is_live(now));
            let here = here.map(|route| (route.cost, NextHop::Producer(route.face)));
            let elsewhere =
                (learnt.get(prefix, now)).map(|(node, cost)| (cost, NextHop::Node(node)));
            let found = here
                .chain(elsewhere)
                .filter(|&(_, hop)| is_usable(hop))
                .collect::<Vec<_>>();
            if !found.is_empty() {
                longest = (prefix.len(), found);
            }
        }
        let (prefix_bytes, mut found) = longest;
        // A face may have routes of several origins, of which the cheapest counts.
        found.sort_unstable_by_key(|&(cost, hop)| (hop, cost));
        found.dedup_by_key(|&mut (_, hop)| hop);
        found.sort_unstable();
        (
            prefix_bytes,
            found.into_iter().map(|(_, hop)| hop).collect(),
        )
    }

    /// The page to send every other node now.
    pub(crate) fn announcement(&self, now: Instant) -> Vec<u8> {
        let (mut own, mut announced) = (self.own.write(), self.announced.lock());
        own.remove(|_, route| !route.is_live(now));
        let generation = match (announced.take(), std::mem::take(&mut own.has_news)) {
            (Some(same), false) => return announced.insert(same).1[0].clone(),
            (Some((last, _)), true) => last.wrapping_add(1),
            (None, _) => fastrand::u64(..),
        };
        let pages = message::pages(generation, &own.announcements());
        announced.insert((generation, pages)).1[0].clone()
    }

    /// Takes another node's message, and gives `reply` each answer to it.
    pub(crate) fn receive(
        &self,
        node: SocketAddr,
        bytes: &[u8],
        now: Instant,
        mut reply: impl FnMut(&[u8]),
    ) -> Result<(), Malformed> {
        match Message::parse(bytes).ok_or(Malformed)? {
            Message::Page {
                generation,
                index,
                count,
                prefixes,
            } => {
                let mut learnt = self.learnt.write();
                let wanted = learnt.take_page(node, generation, [index, count], prefixes, now);
                wanted.inspect(|&index| reply(&message::want(generation, index)));
            }
            Message::Want { generation, index } => {
                let announced = self.announced.lock();
                let current = announced.iter().filter(|(own, _)| *own == generation);
                let pages = current.flat_map(|(_, pages)| pages).skip(index.into());
                pages.take(BURST_PAGES.into()).for_each(|page| reply(page));
            }
        }
        Ok(())
    }
}
