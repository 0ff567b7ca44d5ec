//! A client or producer on a Unix, TCP or WebSocket connection. Another thread reads and writes it.

use std::net::SocketAddr;

use cache_policy::strategy::Note;
use ndn::link::Headers;
use router_common::header::Header;

use super::{AnyFace, Face, ReturnPath, link_service};
use crate::applications::{StreamFace, StreamPacket};
use crate::batch::Batch;
use crate::counters::{Counter, Outcome};
use crate::packet::{Incoming, Reply};
use crate::request::{FaceId, Request, Role};
use crate::table::fib::NextHop;
use crate::transport::Transport;

pub(crate) fn receive(packet: &StreamPacket) -> Outcome<Incoming<'_, AnyFace>> {
    let (face, headers) = (packet.face, &packet.headers);
    if !packet.is_interest() {
        return Incoming::answer(NextHop::Producer(face.id), headers, &packet.wire);
    }
    Ok(Incoming::Interest {
        wire: &packet.wire,
        request: Request::of_client(AnyFace::Stream(face), headers, Note::default(), Role::Entry),
        is_from_member: false,
    })
}

pub(super) fn send(batch: &Batch<'_>, id: FaceId, mut headers: Headers, packet: &[u8]) -> Outcome {
    let connection = batch
        .applications
        .faces
        .get(id)
        .ok_or(Counter::FaceClosed)?;
    // ndn-cxx exits on a longer frame, and an application has no cache.
    headers.no_cache &= !connection.face.is_local || headers.has_room_beside(packet);
    connection.send(batch.counters, headers, packet, batch.now)
}

impl Face for StreamFace {
    fn client(&self) -> Option<SocketAddr> {
        None
    }

    fn send(
        &self,
        _: &mut Transport,
        batch: &Batch<'_>,
        request: &Request<AnyFace>,
        reply: Reply<'_>,
    ) {
        if let Some((headers, payload)) = link_service::headers_for(request.token, reply)
            && let Err(reason) = send(batch, self.id, headers, payload.bytes())
        {
            batch.count(reason);
        }
    }

    fn return_path(&self, _me: SocketAddr, _blank: Header) -> Option<ReturnPath> {
        None
    }
}
