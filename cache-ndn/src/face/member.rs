//! Another member, whose packets come and go in envelopes.

use std::net::SocketAddr;

use cache_policy::strategy::Note;
use ndn::link::PitToken;
use ndn::{Data, Interest, Malformed};
use router_common::envelope::{Envelope, answer, op};
use router_common::header::{self, Header, kind};

use super::{AnyFace, Face, Received, ReturnPath};
use crate::batch::Batch;
use crate::counters::{Counter, Outcome};
use crate::packet::{Incoming, IncomingData, OutgoingData, Payload, Reply};
use crate::request::{Nack, Request, Role};
use crate::table::pit::EntryId;
use crate::transport::Transport;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct MemberFace {
    pub(super) address: SocketAddr,
    /// Its number for the request, which the answer repeats.
    ticket: u64,
}

/// Opens the envelope that starts `body`.
pub(crate) fn receive<'a>(
    batch: &Batch<'_>,
    from: SocketAddr,
    header: &Header,
    body: &'a [u8],
) -> Received<'a> {
    let (envelope, wire) = Envelope::split(body).ok_or(Malformed)?;
    let [ticket, hash, number] =
        [envelope.ticket, envelope.hash, envelope.number].map(u64::from_be_bytes);
    let note = || Note::from_bytes(&envelope.note).ok_or(Malformed);
    let congestion_mark = envelope.answer == answer::MARKED;
    let data = || {
        Data::parse(wire).map(|packet| IncomingData {
            packet,
            fresh_ms: number.min(packet.freshness_ms),
            no_cache: envelope.no_cache != 0,
            congestion_mark,
        })
    };
    let interest = |request| Incoming::Interest {
        wire,
        request,
        is_from_member: true,
    };
    Ok(Some(match envelope.op {
        op::REQUEST | op::PRODUCE => interest(read_request(batch, header, envelope, wire)?),
        op::PEEK => {
            // A peek is answered to its sender.
            batch.member(from)?;
            let face = AnyFace::Member(MemberFace {
                address: from,
                ticket,
            });
            interest(Request::new(
                face,
                PitToken::default(),
                Note::default(),
                Role::Peek,
            ))
        }
        op::DATA => Incoming::MemberData {
            from,
            entry: ticket,
            data: data()?,
            note: note()?,
        },
        op::TRANSFER => Incoming::Transfer {
            from,
            hash,
            data: data()?,
            note: note()?,
        },
        op::NACK => Incoming::MemberNack {
            from,
            entry: ticket,
            interest: Interest::parse(wire)?,
            nack: Nack {
                reason: number,
                congestion_mark,
            },
        },
        op::ABSENT => Incoming::Absent { entry: ticket },
        _ => return Err(Counter::Malformed),
    }))
}

/// Reads what [`delegate`] wrote. It must name a member, and a client only if that is allowed.
fn read_request(
    batch: &Batch<'_>,
    header: &Header,
    envelope: &Envelope,
    interest: &[u8],
) -> Outcome<Request<AnyFace>> {
    let address = header::socket_address(envelope.answer_ip, envelope.answer_port);
    batch.member(address)?;
    let face = match envelope.answer {
        answer::MEMBER => AnyFace::Member(MemberFace {
            address,
            ticket: u64::from_be_bytes(envelope.ticket),
        }),
        answer::CLIENT => AnyFace::admit(batch, address, header, interest)?,
        _ => return Err(Counter::Malformed),
    };
    let token = envelope.token.get(..usize::from(envelope.token_len));
    let token = token.and_then(PitToken::new).ok_or(Malformed)?;
    let note = Note::from_bytes(&envelope.note).ok_or(Malformed)?;
    let role = match envelope.op {
        op::PRODUCE => Role::Produce,
        _ => Role::Chosen,
    };
    Ok(Request {
        congestion_mark: envelope.number != [0; 8],
        ..Request::new(face, token, note, role)
    })
}

/// Asks a member to answer this node's PIT entry.
pub(super) fn ask(
    transport: &mut Transport,
    member: SocketAddr,
    interest: &[u8],
    request: &Request<AnyFace>,
    entry: EntryId,
) {
    let me = MemberFace {
        address: transport.address(),
        ticket: entry,
    };
    let own = Request {
        downstream: AnyFace::Member(me),
        token: PitToken::default(),
        ..*request
    };
    delegate(transport, member, interest, &own);
}

/// Asks a member to answer the request's own face.
pub(super) fn delegate(
    transport: &mut Transport,
    member: SocketAddr,
    interest: &[u8],
    request: &Request<AnyFace>,
) {
    let blank = Header::new(kind::PEER, request.hash);
    let (header, answer, address, ticket) = match (request.downstream.face())
        .return_path(transport.address(), blank)
    {
        Some(ReturnPath::Client { header, ingress }) => (header, answer::CLIENT, ingress, 0),
        Some(ReturnPath::Member { address, ticket }) => (blank, answer::MEMBER, address, ticket),
        None => return,
    };
    let op = match request.role {
        Role::Peek => op::PEEK,
        Role::Produce => op::PRODUCE,
        _ => op::REQUEST,
    };
    let token = request.token.as_bytes();
    let mut envelope = Envelope {
        answer,
        answer_ip: header::mapped(address.ip()),
        answer_port: address.port().to_be_bytes(),
        token_len: token.len() as u8,
        number: u64::from(request.congestion_mark).to_be_bytes(),
        note: request.note.to_bytes(),
        ..Envelope::new(op, ticket, request.hash)
    };
    envelope.token[..token.len()].copy_from_slice(token);
    transport.send_to_member(member, &[header.as_bytes(), envelope.as_bytes(), interest]);
}

/// Sends a member Data that it did not ask for.
pub(super) fn transfer(
    transport: &mut Transport,
    member: SocketAddr,
    hash: u64,
    data: OutgoingData<'_>,
) {
    send_data(
        transport,
        member,
        Envelope::new(op::TRANSFER, 0, hash),
        data,
    );
}

fn send_data(
    transport: &mut Transport,
    member: SocketAddr,
    blank: Envelope,
    data: OutgoingData<'_>,
) {
    let envelope = Envelope {
        answer: u8::from(data.congestion_mark) * answer::MARKED,
        no_cache: data.no_cache.into(),
        number: data.fresh_ms.to_be_bytes(),
        note: data.note.to_bytes(),
        ..blank
    };
    send_envelope(transport, member, &envelope, data.payload);
}

fn send_envelope(
    transport: &mut Transport,
    member: SocketAddr,
    envelope: &Envelope,
    payload: Payload<'_>,
) {
    let header = Header::new(kind::PEER, u64::from_be_bytes(envelope.hash));
    let head = |out: &mut Vec<u8>| {
        out.extend_from_slice(header.as_bytes());
        out.extend_from_slice(envelope.as_bytes());
    };
    transport.send_payload_to_member(member, head, payload);
}

impl Face for MemberFace {
    fn client(&self) -> Option<SocketAddr> {
        None
    }

    fn send(
        &self,
        transport: &mut Transport,
        _: &Batch<'_>,
        request: &Request<AnyFace>,
        reply: Reply<'_>,
    ) {
        let blank = |op| Envelope::new(op, self.ticket, request.hash);
        let (op, nack, packet) = match reply {
            Reply::Data(data) => return send_data(transport, self.address, blank(op::DATA), data),
            Reply::Nack { interest, nack } => (op::NACK, nack, interest),
            Reply::Absent => (op::ABSENT, Nack::from(0), &[][..]),
            Reply::Ack(_) => return,
        };
        let envelope = Envelope {
            answer: u8::from(nack.congestion_mark) * answer::MARKED,
            number: nack.reason.to_be_bytes(),
            ..blank(op)
        };
        send_envelope(
            transport,
            self.address,
            &envelope,
            Payload::Borrowed(packet),
        );
    }

    fn return_path(&self, _me: SocketAddr, _blank: Header) -> Option<ReturnPath> {
        Some(ReturnPath::Member {
            address: self.address,
            ticket: self.ticket,
        })
    }
}
