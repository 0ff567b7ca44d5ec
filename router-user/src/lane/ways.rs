//! The next hops toward recent clients.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use anyhow::Result;
use rustc_hash::FxHashMap;

use crate::{Network, Way};

/// How long a changed route or neighbour can go unnoticed.
const LIFETIME: Duration = Duration::from_secs(2);
/// A look-up takes several system calls, so they are rationed. That also bounds the table.
const LOOK_UP_INTERVAL: Duration = Duration::from_micros(500);
const MAX_KNOWN: usize = 2 * (LIFETIME.as_micros() / LOOK_UP_INTERVAL.as_micros()) as usize;

pub(super) struct Ways {
    network: Network,
    interface: String,
    source: IpAddr,
    known: FxHashMap<IpAddr, (Option<Way>, Instant)>,
    next_look_up: Instant,
}

impl Ways {
    pub(super) fn new(interface: String, source: IpAddr) -> Result<Self> {
        Ok(Self {
            network: Network::open()?,
            interface,
            source,
            known: FxHashMap::default(),
            next_look_up: Instant::now(),
        })
    }

    /// The way to `client`, if it is known and leaves by this interface.
    #[inline]
    pub(super) fn to(&mut self, client: IpAddr, now: Instant) -> Option<Way> {
        match self.known.get(&client) {
            Some(&(way, until)) if now < until => way,
            _ if now < self.next_look_up => None,
            _ => self.look_up(client, now),
        }
    }

    #[cold]
    fn look_up(&mut self, client: IpAddr, now: Instant) -> Option<Way> {
        self.next_look_up = now + LOOK_UP_INTERVAL;
        if self.known.len() >= MAX_KNOWN {
            self.known.retain(|_, (_, until)| now < *until);
        }
        let way = self.network.way_by(&self.interface, self.source, client);
        self.known.insert(client, (way, now + LIFETIME));
        way
    }
}
