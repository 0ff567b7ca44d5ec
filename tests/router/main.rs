//! The router and its nodes, in network namespaces.

mod af_xdp;
mod attaching;
mod changes;
mod health;
mod hot;
mod interop;
mod networks;
mod steering;
mod support;
