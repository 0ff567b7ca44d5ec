//! Sending answers: to members, and to clients from the address that they used.

use std::net::SocketAddr;

use cache_policy::strategy::{Member, Note};
use cache_store::Entry;
use ndn::link::Headers;
use ndn::{Data, Interest};
use router_common::envelope::{Envelope, op};
use router_common::header::{HEADER_BYTES, Header, MTU_UNIT_BYTES, kind};
use router_common::ip::{self, IPV6_MTU, Ipv4, Ipv6, UDP_BYTES};

use super::asker::{Asker, Requester};
use super::direct::{self, Voice};
use super::shard::{Moment, Shard};
use crate::Counter;
use crate::io::{Outbox, Target};

/// The most that link headers add to a whole packet.
const MAX_LINK_HEAD_BYTES: usize = 64;

/// Data that has just arrived.
pub(super) struct Content<'a> {
    pub(super) data: Data<'a>,
    /// What is left of its freshness.
    pub(super) fresh_ms: u64,
    pub(super) no_cache: bool,
}

/// The packet in a reply.
pub(super) enum Body<'a> {
    /// Sent from the store's own memory.
    Stored(Entry),
    Passing(&'a [u8]),
}

pub(super) struct Answer<'a> {
    pub(super) body: Body<'a>,
    pub(super) fresh_ms: u64,
    pub(super) no_cache: bool,
    pub(super) note: Note,
}

impl Body<'_> {
    #[inline]
    fn bytes(&self) -> &[u8] {
        match self {
            Self::Stored(entry) => entry.as_ref(),
            Self::Passing(bytes) => bytes,
        }
    }

    /// Queues a datagram of what `head` writes, then this.
    #[inline]
    fn send(self, outbox: &mut Outbox, target: Target, head: impl FnOnce(&mut Vec<u8>)) {
        let (copied, entry) = match self {
            Self::Stored(entry) => (&[][..], Some(entry)),
            Self::Passing(bytes) => (bytes, None),
        };
        let write = |out: &mut Vec<u8>| {
            head(out);
            out.extend_from_slice(copied);
        };
        outbox.push(target, write, entry);
    }
}

/// The bytes of IP and UDP header around a datagram to `address`.
fn udp_overhead(address: SocketAddr) -> usize {
    UDP_BYTES
        + if address.is_ipv4() {
            size_of::<Ipv4>()
        } else {
            size_of::<Ipv6>()
        }
}

impl Shard {
    /// Answers a request for `name` with Data.
    #[inline]
    pub(super) fn answer(
        &mut self,
        moment: &Moment<'_>,
        name: &[u8],
        asker: &Asker,
        answer: Answer<'_>,
    ) {
        let Answer {
            body,
            fresh_ms,
            no_cache,
            note,
        } = answer;
        if let Requester::Member { address, ticket } = asker.requester {
            let blank = Envelope::new(op::DATA, ticket, asker.hash);
            let envelope = Envelope {
                no_cache: no_cache.into(),
                number: fresh_ms.to_be_bytes(),
                note: note.to_bytes(),
                ..blank
            };
            return self.send_envelope(address, &envelope, body);
        }
        let front = match asker.requester {
            Requester::Steered { front, .. } => Some(front),
            _ => None,
        };
        self.port()
            .demand
            .lock()
            .record_behind(front, asker.hash, name, body.bytes().len() as u64);
        self.send_to_client(
            moment,
            &asker.requester,
            &Headers {
                token: asker.token,
                nack: None,
                no_cache,
            },
            body,
        );
    }

    /// Refuses a request, giving its requester's own Nonce back.
    pub(super) fn nack(
        &mut self,
        moment: &Moment<'_>,
        interest: &Interest<'_>,
        asker: &Asker,
        reason: u64,
    ) {
        self.count(Counter::Nacks);
        let packet = interest.forwarded(asker.nonce, 0);
        if let Requester::Member { address, ticket } = asker.requester {
            return self.tell_member(address, op::NACK, ticket, asker.hash, reason, &packet);
        }
        let headers = Headers {
            token: asker.token,
            nack: Some(reason),
            no_cache: false,
        };
        self.send_to_client(moment, &asker.requester, &headers, Body::Passing(&packet));
    }

    pub(super) fn tell_member(
        &mut self,
        member: SocketAddr,
        op: u8,
        ticket: u64,
        hash: u64,
        number: u64,
        packet: &[u8],
    ) {
        let envelope = Envelope {
            number: number.to_be_bytes(),
            ..Envelope::new(op, ticket, hash)
        };
        self.send_envelope(member, &envelope, Body::Passing(packet));
    }

    /// Sends a node Data that it did not ask for.
    pub(super) fn ship(
        &mut self,
        moment: &Moment<'_>,
        to: Member,
        hash: u64,
        note: Note,
        wire: &[u8],
        fresh_ms: u64,
    ) {
        if let Some(node) = moment.snapshot.config().nodes.get(usize::from(to)) {
            let envelope = Envelope {
                number: fresh_ms.to_be_bytes(),
                note: note.to_bytes(),
                ..Envelope::new(op::TRANSFER, 0, hash)
            };
            self.send_envelope(node.listen, &envelope, Body::Passing(wire));
            self.count(Counter::Transfers);
        }
    }

    fn send_envelope(&mut self, member: SocketAddr, envelope: &Envelope, body: Body<'_>) {
        body.send(&mut self.outbox, self.sockets.to(member), |out| {
            out.extend_from_slice(
                Header::new(kind::PEER, u64::from_be_bytes(envelope.hash)).as_bytes(),
            );
            out.extend_from_slice(envelope.as_bytes());
        });
    }

    #[inline]
    fn send_to_client(
        &mut self,
        moment: &Moment<'_>,
        requester: &Requester,
        headers: &Headers,
        body: Body<'_>,
    ) {
        match moment.snapshot.config().link_mtu.map(usize::from) {
            Some(mtu) if body.bytes().len() + MAX_LINK_HEAD_BYTES > mtu => {
                for piece in headers.fragments(
                    body.bytes(),
                    mtu,
                    direct::link_sequence(moment.snapshot.me()),
                ) {
                    self.send_datagram(
                        moment,
                        requester,
                        &Headers::default(),
                        Body::Passing(&piece),
                    );
                }
            }
            _ => self.send_datagram(moment, requester, headers, body),
        }
    }

    /// Sends a client one datagram from the address `from` through `AF_XDP`, if that can be done.
    #[inline]
    fn send_by_lane(
        &mut self,
        moment: &Moment<'_>,
        [from, to]: [SocketAddr; 2],
        headers: &Headers,
        packet: &[u8],
    ) -> bool {
        let Some(lane) = &mut self.lane else {
            return false;
        };
        self.scratch.clear();
        headers.put_head(&mut self.scratch, packet.len());
        let is_sent = lane.send(from, to, [&self.scratch, packet], moment.now);
        if is_sent {
            self.count(Counter::AfXdpSent);
        }
        is_sent
    }

    #[inline]
    fn send_by_socket(&mut self, target: Target, headers: &Headers, body: Body<'_>) {
        let len = body.bytes().len();
        let target = Target {
            may_join: true,
            ..target
        };
        body.send(&mut self.outbox, target, |out| headers.put_head(out, len));
    }

    #[inline]
    fn send_datagram(
        &mut self,
        moment: &Moment<'_>,
        requester: &Requester,
        headers: &Headers,
        body: Body<'_>,
    ) {
        let (front, header) = match *requester {
            Requester::Steered { front, ref header } => (front, header),
            Requester::Client { address, local } => {
                let target = Target {
                    source: local,
                    ..self.sockets.to(address)
                };
                let ends = [self.sockets.address, address];
                if !self.send_by_lane(moment, ends, headers, body.bytes()) {
                    self.send_by_socket(target, headers, body);
                }
                return;
            }
            Requester::Member { .. } => return,
        };
        let (router, client) = (moment.snapshot.direct.get(front), header.client());
        let (listen, len) = (
            router.map_or(front, |router| router.listen),
            body.bytes().len(),
        );
        if let Some(voice) = router.and_then(|router| router.voice_for(header)) {
            let mtu = if client.is_ipv4() {
                self.path_mtus.to(client, moment.now)
            } else {
                IPV6_MTU
            };
            let is_whole = len + MAX_LINK_HEAD_BYTES + udp_overhead(client) <= mtu;
            if is_whole && self.send_by_lane(moment, [listen, client], headers, body.bytes()) {
                return;
            }
            if let Some(socket) = voice.udp().filter(|_| is_whole) {
                return self.send_by_socket(Target::new(socket, client), headers, body);
            }
            self.gather(headers, body.bytes());
            self.send_raw(moment, voice, [listen, client], mtu);
        } else if header.mtu_units == 0 {
            body.send(&mut self.outbox, self.sockets.to(front), |out| {
                out.extend_from_slice(
                    Header {
                        kind: kind::REPLY,
                        ..*header
                    }
                    .as_bytes(),
                );
                headers.put_head(out, len);
            });
        } else {
            self.gather(headers, body.bytes());
            self.send_frames(moment, front, listen, header);
        }
    }

    /// Makes `self.scratch` the whole payload.
    fn gather(&mut self, headers: &Headers, packet: &[u8]) {
        self.scratch.clear();
        headers.put_head(&mut self.scratch, packet.len());
        self.scratch.extend_from_slice(packet);
    }

    /// Sends `self.scratch` as IP packets of this node's own making.
    fn send_raw(&mut self, moment: &Moment<'_>, voice: &Voice, ends: [SocketAddr; 2], mtu: usize) {
        let target = Target::new(voice.raw(), SocketAddr::new(ends[1].ip(), 0));
        self.send_packets(moment, target, &[], ends, mtu);
    }

    /// Has the router at `front` send `self.scratch` to the header's client, from `source`. XDP cannot
    /// put fragments together, so each is wrapped as the client is to get it.
    pub(super) fn send_frames(
        &mut self,
        moment: &Moment<'_>,
        front: SocketAddr,
        source: SocketAddr,
        header: &Header,
    ) {
        let client = header.client();
        let to_client = if client.is_ipv4() {
            usize::from(header.mtu_units) * MTU_UNIT_BYTES
        } else {
            IPV6_MTU
        };
        let to_router = self
            .path_mtus
            .to(front, moment.now)
            .saturating_sub(udp_overhead(front) + HEADER_BYTES);
        let wrapper = Header {
            kind: kind::FRAME,
            ..*header
        };
        let (target, mtu) = (self.sockets.to(front), to_client.min(to_router));
        self.send_packets(moment, target, wrapper.as_bytes(), [source, client], mtu);
    }

    fn send_packets(
        &mut self,
        moment: &Moment<'_>,
        target: Target,
        wrapper: &[u8],
        [from, to]: [SocketAddr; 2],
        mtu: usize,
    ) {
        let nodes = moment.snapshot.config().nodes.len();
        let id = direct::fragment_id(moment.snapshot.me(), nodes, to.is_ipv4());
        ip::packets(from, to, &self.scratch, mtu, id, |head, part| {
            self.outbox.push_parts(target, &[wrapper, head, part]);
        });
    }
}
