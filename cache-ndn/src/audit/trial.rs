//! Plays the client for `doctor` on a router's machine, whose own packets would not meet XDP.

use std::net::SocketAddr;

use cluster::Sender;
use ndn::link::LpPacket;
use ndn::{Interest, Malformed};
use router_common::trial;

use crate::batch::Batch;
use crate::counters::Outcome;
use crate::transport::{Arrival, Sockets, Transport};

/// Sends a trial's Interest to the router with this index.
pub(crate) fn start(
    transport: &mut Transport,
    batch: &Batch<'_>,
    router: usize,
    interest: &[u8],
) -> Outcome {
    asker(&Interest::parse(interest)?).ok_or(Malformed)?;
    transport.send(batch.snapshot.config().routers[router].listen, &[interest]);
    Ok(())
}

/// Passes the answer to a trial on, if that is what the datagram is.
#[cold]
pub(crate) fn end(
    transport: &mut Transport,
    batch: &Batch<'_>,
    Arrival { socket, from, .. }: Arrival,
    datagram: &[u8],
) -> Option<()> {
    let (config, members) = (batch.snapshot.config(), &batch.snapshot.members);
    let (Sockets::LISTENER, Sender::Router(index)) = (socket, members.sender(from)?) else {
        return None;
    };
    let packet = LpPacket::parse(datagram).ok()?;
    let asker = asker(&Interest::parse(packet.payload).ok()?)?;
    let is_answer = config.routers[index].listen == from && packet.headers.nack.is_some();
    (is_answer && members.has_ip(asker.ip())).then(|| transport.send(asker, &[datagram]))
}

/// The address in the second component of a trial's name.
fn asker(interest: &Interest<'_>) -> Option<SocketAddr> {
    let rest = interest.name.strip_prefix(trial::PREFIX)?;
    let (_, text) = ndn::name::components(rest).next()?;
    std::str::from_utf8(text).ok()?.parse().ok()
}
