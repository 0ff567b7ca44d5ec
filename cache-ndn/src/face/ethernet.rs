//! A client on plain Ethernet at a router, which only that router can send to.

use std::net::SocketAddr;

use cluster::Sender;
use router_common::header::{HEADER_BYTES, Header, MTU_UNIT_BYTES};
use router_common::ip::datagram_overhead;

use super::steered::SteeredFace;
use super::{AnyFace, Face, ReturnPath, link_service};
use crate::batch::Batch;
use crate::counters::{Counter, Outcome};
use crate::packet::{Payload, Reply};
use crate::request::Request;
use crate::transport::Transport;

/// Keeps the largest packet within the 64 fragments that peers put together.
const MIN_MTU: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct EthernetFace(SteeredFace);

impl EthernetFace {
    /// It has no address for `allow` to cover, so its router's table decides.
    pub(super) fn admit(batch: &Batch<'_>, steered: SteeredFace) -> Outcome<Self> {
        let routers = &batch.snapshot.config().routers;
        match batch.member(steered.ingress)? {
            Sender::Router(index) if routers[index].ndn_ethernet => Ok(Self(steered)),
            _ => Err(Counter::NotAllowed),
        }
    }
}

impl Face for EthernetFace {
    fn client(&self) -> Option<SocketAddr> {
        self.0.client()
    }

    fn ingress(&self) -> Option<SocketAddr> {
        self.0.ingress()
    }

    /// Ethernet has no fragments of its own, and XDP cannot put IP's together.
    fn send(
        &self,
        transport: &mut Transport,
        batch: &Batch<'_>,
        request: &Request<AnyFace>,
        reply: Reply<'_>,
    ) {
        let SteeredFace { ingress, header } = self.0;
        let to_client = usize::from(header.mtu_units) * MTU_UNIT_BYTES;
        let to_router = (transport.path_mtu(ingress, batch.now))
            .saturating_sub(datagram_overhead(ingress.is_ipv6()) + HEADER_BYTES);
        let mtu = link_service::link_mtu(batch).min(to_client).min(to_router);
        let send = |headers: &_, payload: Payload<'_>| {
            self.0.send_to_process(transport, headers, payload);
        };
        link_service::encode(batch, request.token, reply, mtu.max(MIN_MTU), send);
    }

    fn return_path(&self, me: SocketAddr, blank: Header) -> Option<ReturnPath> {
        self.0.return_path(me, blank)
    }
}
