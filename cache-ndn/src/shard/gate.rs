//! Lets members' messages in only with the proof that the cluster's secret asks for.

use cluster::canonical;
use cluster_secret::{Sealer, needs_seal};

use crate::batch::Batch;
use crate::counters::{Counter, Outcome};
use crate::transport::{Arrival, Sockets};

/// The datagram as it was before any seal, or nothing if it only served to set a session up.
#[inline]
pub(super) fn admit<'a>(
    sealer: &Sealer,
    batch: &Batch<'_>,
    arrival: Arrival,
    datagram: &'a [u8],
    opened: &'a mut Vec<u8>,
) -> Outcome<Option<&'a [u8]>> {
    if !needs_seal(datagram) || arrival.socket != Sockets::LISTENER {
        return Ok(Some(datagram));
    }
    let sender = batch.member(canonical(arrival.from))?;
    let from = sender.address(batch.snapshot.config());
    // The sealer counts the reason.
    (sealer.open(from, datagram, opened)).map_err(|_| Counter::NotAMember)
}
