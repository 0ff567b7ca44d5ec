//! A client that speaks UDP to this node itself.

use std::net::{IpAddr, SocketAddr};

use cache_policy::strategy::Note;
use ndn::link::PitToken;
use router_common::header::Header;

use super::{AnyFace, Face, FaceSet, Received, ReturnPath, link_service};
use crate::batch::Batch;
use crate::counters::Counter;
use crate::packet::Reply;
use crate::request::{Request, Role};
use crate::transport::{Arrival, Target, Transport};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct UdpFace {
    remote: SocketAddr,
    /// The address that it used, if the node has many.
    local: Option<IpAddr>,
}

#[inline]
pub(crate) fn receive<'a>(
    faces: &mut FaceSet,
    batch: &Batch<'_>,
    arrival: Arrival,
    datagram: &'a [u8],
    whole: &'a mut Vec<u8>,
) -> Received<'a> {
    let face = UdpFace {
        remote: arrival.from,
        local: arrival.local,
    };
    if !batch.snapshot.members.admits(face.remote.ip(), datagram) {
        return Err(Counter::NotAllowed);
    }
    let request = Request::new(
        AnyFace::Udp(face),
        PitToken::default(),
        Note::default(),
        Role::Entry,
    );
    let (links, transport) = (&mut faces.client_links, &mut faces.transport);
    links.receive_interest(transport, batch, (face.remote, request), datagram, whole)
}

impl Face for UdpFace {
    fn client(&self) -> Option<SocketAddr> {
        Some(self.remote)
    }

    #[inline]
    fn send(
        &self,
        transport: &mut Transport,
        batch: &Batch<'_>,
        request: &Request<AnyFace>,
        reply: Reply<'_>,
    ) {
        let ends = [transport.address(), self.remote];
        let target = Target {
            source: self.local,
            ..transport.to(self.remote)
        };
        let mtu = link_service::link_mtu(batch);
        link_service::encode(batch, request.token, reply, mtu, |headers, payload| {
            if !transport.send_by_xsk(batch, ends, headers, payload.bytes()) {
                transport.send_to_client(target, headers, payload);
            }
        });
    }

    fn return_path(&self, me: SocketAddr, blank: Header) -> Option<ReturnPath> {
        Some(ReturnPath::Client {
            header: blank.with_client(self.remote),
            ingress: me,
        })
    }
}
