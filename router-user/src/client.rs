//! Whom the slow path has a request from.

use std::net::SocketAddr;

use router_common::header::{self, Header};
use router_common::ndn_ethernet::Station;
use router_common::ranges::Address;
use router_common::rate;

#[derive(Clone, Copy)]
pub(crate) enum Client {
    Udp(SocketAddr),
    Ethernet { station: Station, mtu: u32 },
}

impl Client {
    /// The steering header that names it.
    pub(crate) fn header(self, kind: u8, hash: u64) -> Header {
        let header = Header::new(kind, hash);
        match self {
            Self::Udp(address) => header.with_client(address),
            Self::Ethernet { station, mtu } => station.named_in(header, mtu),
        }
    }

    /// Its slot among the allowances of `reply_rate`.
    pub(crate) fn rate_slot(self) -> usize {
        match self {
            Self::Udp(address) => rate::slot(Address::new(header::mapped(address.ip()))),
            Self::Ethernet { station, .. } => station.rate_slot(),
        }
    }

    /// Tells senders of link fragments apart. A station's unicast and multicast faces each number
    /// their own.
    pub(crate) fn face(self) -> SocketAddr {
        match self {
            Self::Udp(address) => address,
            Self::Ethernet { station, .. } => {
                let ip = self.header(0, 0).client().ip();
                SocketAddr::new(ip, station.reply_to.is_unicast().into())
            }
        }
    }
}
