//! NDN packets (format 0.3), names and NDNLPv2, with a segment publisher and fetcher.

mod data;
pub mod fetch;
mod interest;
pub mod link;
pub mod name;
pub mod publish;
mod reassembly;
mod tlv;

pub use data::{Data, DataBuilder};
pub use interest::{Interest, InterestBuilder};
pub use name::Name;
pub use reassembly::{Reassembler, ReassemblyError};
pub use router_common::packet::MAX_PACKET_BYTES;

/// Bytes that are not the packet that they were parsed as.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("malformed NDN packet")]
pub struct Malformed;
