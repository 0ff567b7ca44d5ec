//! A client that speaks UDP to this node itself.

use std::net::{IpAddr, SocketAddr};

use cache_policy::strategy::Note;
use router_common::header::Header;

use super::{AnyFace, Face, FaceSet, Received, ReturnPath, link_service};
use crate::batch::Batch;
use crate::packet::{Incoming, Reply};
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
    let interest = (faces.client_links).receive_interest(batch, face.remote, datagram, whole)?;
    Ok(interest.map(|(wire, token)| Incoming::Interest {
        wire,
        request: Request::new(AnyFace::Udp(face), token, Note::default(), Role::Entry),
        is_from_member: false,
    }))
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
        link_service::encode(batch, request.token, reply, |headers, payload| {
            if !transport.send_by_xsk(batch, ends, headers, payload.bytes()) {
                transport.send_to_client(target, headers, payload);
            }
        });
    }

    fn return_path(&self, me: SocketAddr, blank: Header) -> ReturnPath {
        ReturnPath::Client {
            header: blank.with_client(self.remote),
            ingress: me,
        }
    }
}
