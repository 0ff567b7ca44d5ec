//! Connections from clients and from other nodes.
//!
//! hyper speaks HTTP/1.1 and HTTP/2. Ahead of it, `hits` answers the plainest HTTP/1.1 requests
//! straight from the store, and lends it the connection for each of the others.

mod buffers;
mod connection;
mod hits;
mod lend;
pub(crate) mod listen;
mod outgoing;
mod service;
mod sliced;
mod socket;
mod table;

use std::net::IpAddr;
use std::rc::Rc;

use self::socket::Activity;
use crate::worker::Worker;

/// Which listener a connection came to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Door {
    Http,
    Https,
    Members,
}

/// One connection, as its requests see it.
struct Peer {
    worker: Rc<Worker>,
    door: Door,
    address: IpAddr,
    activity: Rc<Activity>,
}

impl Peer {
    /// Its address, unless it is a member.
    fn client(&self) -> Option<IpAddr> {
        (self.door != Door::Members).then_some(self.address)
    }

    fn count_request(&self) {
        self.worker.count(match self.door {
            Door::Members => crate::Counter::MemberRequests,
            Door::Http | Door::Https => crate::Counter::Requests,
        });
    }
}
