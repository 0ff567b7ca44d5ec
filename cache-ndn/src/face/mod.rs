//! The faces: one file for each kind, which turns its datagrams into packets and replies into datagrams.
//!
//! A new kind is a file that implements [`Face`], named in [`AnyFace`]. The tables and pipelines do
//! not change.

mod ethernet;
pub(crate) mod link_service;
pub(crate) mod member;
pub(crate) mod origin;
pub(crate) mod steered;
pub(crate) mod stream;
pub(crate) mod udp;

use std::net::SocketAddr;

use ndn::link::Headers;
use router_common::header::Header;

use self::link_service::LinkService;
use crate::applications::StreamFace;
use crate::batch::Batch;
use crate::counters::{Counter, Outcome};
use crate::forwarder::Faces;
use crate::packet::{Incoming, OutgoingData, Reply};
use crate::request::{Downstream, FaceId, Request, Role};
use crate::table::pit::EntryId;
use crate::transport::Transport;

/// What a datagram has brought. A link fragment brings nothing until it completes a packet.
pub(crate) type Received<'a> = Outcome<Option<Incoming<'a, AnyFace>>>;

/// A face that Interests come by. It is a small value, which any shard can answer.
trait Face {
    /// The consumer's address, unless it is a member or a connection.
    fn client(&self) -> Option<SocketAddr>;

    /// See [`Downstream::ingress`].
    fn ingress(&self) -> Option<SocketAddr> {
        None
    }

    /// Answers a request that came by it.
    fn send(
        &self,
        transport: &mut Transport,
        batch: &Batch<'_>,
        request: &Request<AnyFace>,
        reply: Reply<'_>,
    );

    /// How another node can answer it, if one can. `me` is this node's address, and `blank` names no client.
    fn return_path(&self, me: SocketAddr, blank: Header) -> Option<ReturnPath>;
}

/// Where the answer to a request goes, as members tell each other.
enum ReturnPath {
    /// To the header's client, as if from the member at `ingress`.
    Client { header: Header, ingress: SocketAddr },
    /// To a member's PIT entry.
    Member { address: SocketAddr, ticket: u64 },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum AnyFace {
    Udp(udp::UdpFace),
    Steered(steered::SteeredFace),
    Ethernet(ethernet::EthernetFace),
    Stream(StreamFace),
    Member(member::MemberFace),
}

impl AnyFace {
    /// The face of the header's client, if the member at `ingress` may let that in.
    #[inline]
    fn admit(
        batch: &Batch<'_>,
        ingress: SocketAddr,
        header: &Header,
        datagram: &[u8],
    ) -> Outcome<Self> {
        let face = steered::SteeredFace {
            ingress,
            header: *header,
        };
        if header.is_ethernet() {
            return ethernet::EthernetFace::admit(batch, face).map(Self::Ethernet);
        }
        let is_allowed = (batch.snapshot.members).admits(header.client().ip(), datagram);
        (is_allowed.then_some(Self::Steered(face))).ok_or(Counter::NotAllowed)
    }

    #[inline]
    fn face(&self) -> &dyn Face {
        match self {
            Self::Udp(face) => face,
            Self::Steered(face) => face,
            Self::Ethernet(face) => face,
            Self::Stream(face) => face,
            Self::Member(face) => face,
        }
    }
}

impl Downstream for AnyFace {
    #[inline]
    fn is_member(&self) -> bool {
        matches!(self, Self::Member(_))
    }

    fn is_same_as(&self, other: &Self) -> bool {
        let is_other = |client| other.face().client() == Some(client);
        self.face().client().map_or_else(|| self == other, is_other)
    }

    fn is_same_neighbour(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Member(own), Self::Member(other)) => own.address == other.address,
            _ => self.is_same_as(other),
        }
    }

    #[inline]
    fn stream(&self) -> Option<FaceId> {
        match self {
            Self::Stream(face) => Some(face.id),
            _ => None,
        }
    }

    #[inline]
    fn is_local(&self) -> bool {
        matches!(self, Self::Stream(face) if face.is_local)
    }

    #[inline]
    fn ingress(&self) -> Option<SocketAddr> {
        self.face().ingress()
    }
}

/// What one shard's faces share.
pub(crate) struct FaceSet {
    pub(crate) transport: Transport,
    /// Apart, so that clients' fragments cannot push out those of origins.
    client_links: LinkService,
    origin_links: LinkService,
}

impl FaceSet {
    pub(crate) fn new(transport: Transport) -> Self {
        Self {
            transport,
            client_links: LinkService::default(),
            origin_links: LinkService::default(),
        }
    }
}

fn interest_headers(interest: &[u8], is_marked: bool) -> Headers {
    let plain = Headers::default();
    Headers {
        congestion_mark: is_marked && plain.has_room_beside(interest),
        ..plain
    }
}

impl Faces for FaceSet {
    type Downstream = AnyFace;

    #[inline]
    fn reply(&mut self, batch: &Batch<'_>, request: &Request<AnyFace>, mut reply: Reply<'_>) {
        // A connection has a queue of its own, and a router that peeks passes no mark on.
        if self.transport.owes_mark
            && let Reply::Data(data) = &mut reply
            && request.downstream.stream().is_none()
            && request.role != Role::Peek
        {
            (data.congestion_mark, self.transport.owes_mark) = (true, false);
            batch.count(Counter::CongestionMarks);
        }
        (request.downstream.face()).send(&mut self.transport, batch, request, reply);
    }

    fn ask_origin(&mut self, origin: SocketAddr, interest: &[u8], congestion_mark: bool) {
        match interest_headers(interest, congestion_mark) {
            headers if headers.congestion_mark => {
                (self.transport).send_to_origin(origin, &headers.frame(interest));
            }
            _ => self.transport.send_to_origin(origin, interest),
        }
    }

    fn ask_producer(
        &mut self,
        batch: &Batch<'_>,
        face: FaceId,
        interest: &[u8],
        congestion_mark: bool,
    ) -> Outcome {
        stream::send(
            batch,
            face,
            interest_headers(interest, congestion_mark),
            interest,
        )
    }

    fn ask_member(
        &mut self,
        member: SocketAddr,
        interest: &[u8],
        request: &Request<AnyFace>,
        entry: EntryId,
    ) {
        member::ask(&mut self.transport, member, interest, request, entry);
    }

    fn delegate(&mut self, member: SocketAddr, interest: &[u8], request: &Request<AnyFace>) {
        member::delegate(&mut self.transport, member, interest, request);
    }

    fn transfer(&mut self, member: SocketAddr, hash: u64, data: OutgoingData<'_>) {
        member::transfer(&mut self.transport, member, hash, data);
    }
}
