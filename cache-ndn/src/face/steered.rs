//! A client that spoke to a router, or to another node, and must be answered from that address.

use std::net::SocketAddr;

use cache_policy::strategy::Note;
use ndn::link::{Headers, PitToken};
use router_common::header::{HEADER_BYTES, Header, MTU_UNIT_BYTES, kind};
use router_common::ip::{IPV6_MTU, datagram_overhead};

use super::link_service::{self, MAX_HEAD_BYTES};
use super::{AnyFace, Face, FaceSet, Received, ReturnPath};
use crate::batch::Batch;
use crate::packet::{Payload, Reply};
use crate::request::{Request, Role};
use crate::transport::{Direct, Target, Transport};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct SteeredFace {
    /// The address that members know that router or node by.
    pub(crate) ingress: SocketAddr,
    /// Names the client.
    pub(crate) header: Header,
}

/// Takes a client's datagram that the router with this index has steered here.
#[inline]
pub(crate) fn receive<'a>(
    faces: &mut FaceSet,
    batch: &Batch<'_>,
    router: usize,
    header: &Header,
    datagram: &'a [u8],
    whole: &'a mut Vec<u8>,
) -> Received<'a> {
    let config = batch.snapshot.config();
    let router = &config.routers[router];
    let (note, role) = if config.steers_to_home() {
        let node = (router.node.as_deref()).and_then(|name| batch.snapshot.routes().id(name));
        let role = if header.kind == kind::SPREAD {
            Role::Spread
        } else {
            Role::Chosen
        };
        (Note::steered(node.unwrap_or(u16::MAX)), role)
    } else {
        (Note::default(), Role::Entry)
    };
    let face = AnyFace::admit(batch, router.member_address(), header, datagram)?;
    let request = Request::new(face, PitToken::default(), note, role);
    let (links, transport) = (&mut faces.client_links, &mut faces.transport);
    links.receive_interest(
        transport,
        batch,
        (header.client(), request),
        datagram,
        whole,
    )
}

impl Face for SteeredFace {
    fn client(&self) -> Option<SocketAddr> {
        Some(self.header.client())
    }

    #[inline]
    fn ingress(&self) -> Option<SocketAddr> {
        Some(self.ingress)
    }

    #[inline]
    fn send(
        &self,
        transport: &mut Transport,
        batch: &Batch<'_>,
        request: &Request<AnyFace>,
        reply: Reply<'_>,
    ) {
        let path = transport.reply_path(self.ingress);
        let source = path.map_or(self.ingress, |path| path.listen);
        let direct = path.and_then(|path| path.direct_for(&self.header));
        link_service::encode(
            batch,
            request.token,
            reply,
            link_service::link_mtu(batch),
            |headers, payload| match direct {
                Some(direct) => {
                    self.send_directly(transport, batch, direct, source, headers, payload);
                }
                None if self.header.mtu_units == 0 => {
                    self.send_to_process(transport, headers, payload);
                }
                None => self.send_to_xdp(transport, batch, source, headers, payload.bytes()),
            },
        );
    }

    fn return_path(&self, _me: SocketAddr, blank: Header) -> Option<ReturnPath> {
        Some(ReturnPath::Client {
            header: Header {
                kind: blank.kind,
                ..self.header
            },
            ingress: self.ingress,
        })
    }
}

impl SteeredFace {
    /// Sends to the client from `source`, which is the router's.
    #[inline]
    fn send_directly(
        &self,
        transport: &mut Transport,
        batch: &Batch<'_>,
        direct: Direct,
        source: SocketAddr,
        headers: &Headers,
        payload: Payload<'_>,
    ) {
        let (client, packet) = (self.header.client(), payload.bytes());
        let mtu = if client.is_ipv4() {
            transport.path_mtu(client, batch.now)
        } else {
            IPV6_MTU
        };
        let is_whole = packet.len() + MAX_HEAD_BYTES + datagram_overhead(client.is_ipv6()) <= mtu;
        if is_whole && transport.send_by_xsk(batch, [source, client], headers, packet) {
            return;
        }
        if let Some(socket) = direct.udp.filter(|_| is_whole) {
            return transport.send_to_client(Target::new(socket, client), headers, payload);
        }
        let raw = Target::new(direct.raw, SocketAddr::new(client.ip(), 0));
        transport.send_ip_packets(batch, (raw, &[]), [source, client], mtu, headers, packet);
    }

    /// Has the process of the router or node pass the datagram on.
    pub(super) fn send_to_process(
        &self,
        transport: &mut Transport,
        headers: &Headers,
        payload: Payload<'_>,
    ) {
        let (wrapper, len) = (
            Header {
                kind: kind::REPLY,
                ..self.header
            },
            payload.bytes().len(),
        );
        let head = |out: &mut Vec<u8>| {
            out.extend_from_slice(wrapper.as_bytes());
            headers.put_head(out, len);
        };
        transport.send_payload_to_member(self.ingress, head, payload);
    }

    /// Has the router's XDP program pass the datagram on, from `source`. XDP cannot put fragments
    /// together, so each is wrapped as the client is to get it.
    pub(crate) fn send_to_xdp(
        &self,
        transport: &mut Transport,
        batch: &Batch<'_>,
        source: SocketAddr,
        headers: &Headers,
        packet: &[u8],
    ) {
        let (client, router) = (self.header.client(), self.ingress);
        let to_client = if client.is_ipv4() {
            usize::from(self.header.mtu_units) * MTU_UNIT_BYTES
        } else {
            IPV6_MTU
        };
        let to_router = (transport.path_mtu(router, batch.now))
            .saturating_sub(datagram_overhead(router.is_ipv6()) + HEADER_BYTES);
        let wrapper = Header {
            kind: kind::FRAME,
            ..self.header
        };
        let via = (transport.to(router), wrapper.as_bytes());
        let mtu = to_client.min(to_router);
        transport.send_ip_packets(batch, via, [source, client], mtu, headers, packet);
    }
}
