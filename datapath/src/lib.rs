//! What routers and nodes both use of the kernel: the XDP object, netlink, next hops and `AF_XDP`,
//! and the means to tell when such a path loses packets.

mod filter;
mod loss;
mod network;
pub mod object;
mod spill;
mod tunnel;
mod xsk;

pub use filter::Filter;
pub use loss::{Fault, LossMeter, ROUND, Reading, Retry, Trouble};
pub use network::{Changes, Interface, InterfaceKind, Network, NextHop, Offloads, Route, is_local};
pub use spill::SpillRing;
pub use tunnel::{Arrivals, TunnelPrograms};
pub use xsk::{MapLender, XskGroup, XskQueues};
