//! The router and its nodes, in network namespaces.

mod af_xdp;
mod attaching;
mod changes;
mod ethernet;
mod health;
mod hot;
mod interop;
mod losses;
mod networks;
mod servers;
mod station;
mod steering;
mod support;
