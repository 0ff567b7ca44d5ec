//! NDN packets (format 0.3), names, NDNLPv2 and NFD's management protocol, with a segment publisher and fetcher.

mod data;
pub mod fetch;
mod interest;
pub mod link;
pub mod management;
pub mod name;
pub mod publish;
mod reassembly;
pub mod stream;
mod tlv;

pub use data::{Data, DataBuilder};
pub use interest::{Forwarding, Interest, InterestBuilder};
pub use name::Name;
pub use reassembly::{Reassembler, ReassemblyError};
pub use router_common::packet::MAX_PACKET_BYTES;

/// Bytes that are not the packet that they were parsed as.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("malformed NDN packet")]
pub struct Malformed;
