//! What the pipelines ask of the faces. Nothing here waits, and what cannot be sent is lost.

use std::net::SocketAddr;

use crate::batch::Batch;
use crate::counters::Outcome;
use crate::packet::{OutgoingData, Reply};
use crate::request::{Downstream, FaceId, Request};
use crate::table::pit::EntryId;

pub(crate) trait Faces {
    /// Names the face that an Interest came by.
    type Downstream: Downstream;

    /// Answers a request by the face that it came by.
    fn reply(&mut self, batch: &Batch<'_>, request: &Request<Self::Downstream>, reply: Reply<'_>);

    fn ask_origin(&mut self, origin: SocketAddr, interest: &[u8], congestion_mark: bool);

    /// Fails if the face has closed, or has too much unread.
    fn ask_producer(
        &mut self,
        batch: &Batch<'_>,
        face: FaceId,
        interest: &[u8],
        congestion_mark: bool,
    ) -> Outcome;

    /// Asks a member to answer this node's PIT entry, in the request's role.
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
