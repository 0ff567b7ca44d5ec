//! What the pipelines ask of the faces. Nothing here waits, and what cannot be sent is lost.

use std::net::SocketAddr;

use crate::batch::Batch;
use crate::packet::{OutgoingData, Reply};
use crate::request::{Downstream, Request};
use crate::table::pit::EntryId;

pub(crate) trait Faces {
    /// Names the face that an Interest came by.
    type Downstream: Downstream;

    /// Answers a request by the face that it came by.
    fn reply(&mut self, batch: &Batch<'_>, request: &Request<Self::Downstream>, reply: Reply<'_>);

    fn ask_origin(&mut self, origin: SocketAddr, interest: &[u8]);

    /// Asks a member to answer this node's PIT entry.
    fn ask_member(
        &mut self,
        member: SocketAddr,
        interest: &[u8],
        request: &Request<Self::Downstream>,
        entry: EntryId,
    );

    /// Asks a member to answer the request's own downstream.
    fn delegate(
        &mut self,
        member: SocketAddr,
        interest: &[u8],
        request: &Request<Self::Downstream>,
    );

    /// Sends a member Data that it did not ask for.
    fn transfer(&mut self, member: SocketAddr, hash: u64, data: OutgoingData<'_>);
}
