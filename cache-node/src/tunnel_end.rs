//! What the reader of a node's UDP socket needs of its tunnel.

use std::net::{IpAddr, SocketAddr};

/// A node's end of the tunnel in which routers send it clients' TCP segments.
pub trait TunnelEnd: Send + Sync {
    /// Takes a member's datagram with a segment or a claim. `None` if it is malformed.
    fn receive(&self, from: SocketAddr, datagram: &[u8]) -> Option<()>;

    /// The segments that the kernel of the router at this address has steered straight to the node's.
    fn arrivals(&self, router: IpAddr) -> u64;
}
