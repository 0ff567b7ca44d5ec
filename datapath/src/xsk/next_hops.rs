//! The next hops toward recent clients.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use anyhow::Result;
use rustc_hash::FxHashMap;

use crate::network::{Network, NextHop};

/// How long a changed route or neighbour can go unnoticed.
const LIFETIME: Duration = Duration::from_secs(2);
/// A look-up takes several system calls, so they are rationed. That also bounds the table.
const LOOK_UP_INTERVAL: Duration = Duration::from_micros(500);
const MAX_KNOWN: usize = 2 * (LIFETIME.as_micros() / LOOK_UP_INTERVAL.as_micros()) as usize;

pub(super) struct NextHops {
    network: Network,
    interface: String,
    source: IpAddr,
    known: FxHashMap<IpAddr, (Option<NextHop>, Instant)>,
    next_look_up: Instant,
}

impl NextHops {
    pub(super) fn new(interface: String, source: IpAddr) -> Result<Self> {
        Ok(Self {
            network: Network::open()?,
            interface,
            source,
            known: FxHashMap::default(),
            next_look_up: Instant::now(),
        })
    }

    /// The next hop toward `client`, if it is known and leaves by this interface.
    #[inline]
    pub(super) fn to(&mut self, client: IpAddr, now: Instant) -> Option<NextHop> {
        match self.known.get(&client) {
            Some(&(next_hop, until)) if now < until => next_hop,
            _ if now < self.next_look_up => None,
            _ => self.look_up(client, now),
        }
    }

    #[cold]
    fn look_up(&mut self, client: IpAddr, now: Instant) -> Option<NextHop> {
        self.next_look_up = now + LOOK_UP_INTERVAL;
        if self.known.len() >= MAX_KNOWN {
            self.known.retain(|_, (_, until)| now < *until);
        }
        let next_hop = self
            .network
            .next_hop_by(&self.interface, self.source, client);
        self.known.insert(client, (next_hop, now + LIFETIME));
        next_hop
    }
}
