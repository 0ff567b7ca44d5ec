//! The life of one connection.

use std::io;
use std::rc::Rc;
use std::time::Duration;

use tokio::io::AsyncWriteExt;
use tokio_rustls::TlsAcceptor;

use super::buffers::{Stream, read_more, write_rest};
use super::hits::{self, Turn};
use super::socket::{Mark, Socket};
use super::{Door, Peer, lend};
use crate::Counter;

/// The longest head of a request.
pub(super) const MAX_HEAD_BYTES: usize = 32 << 10;
const TOO_LARGE: &[u8] =
    b"HTTP/1.1 431 Request Header Fields Too Large\r\ncontent-length: 0\r\nconnection: close\r\n\r\n";
/// How long a closing connection reads on, lest unread bytes reset it and destroy the last response.
const LINGER: Duration = Duration::from_secs(2);

pub(super) async fn serve(peer: Rc<Peer>, socket: Socket) {
    if peer.door == Door::Https {
        // Boxed, so that plain connections do not pay for its size.
        Box::pin(serve_tls(peer, socket)).await;
    } else {
        serve_stream(&peer, socket).await;
    }
}

async fn serve_tls(peer: Rc<Peer>, socket: Socket) {
    let Some(config) = peer.worker.site().to_clients.clone() else {
        return;
    };
    match TlsAcceptor::from(config).accept(socket).await {
        Ok(stream) => serve_stream(&peer, stream).await,
        Err(_) => peer.worker.count(Counter::Handshake),
    }
}

async fn serve_stream(peer: &Rc<Peer>, mut stream: impl Stream) {
    let mut unread = Vec::new();
    let outcome = serve_requests(peer, &mut stream, &mut unread).await;
    if outcome.is_ok() && !peer.activity.needs_reset.get() && stream.shutdown().await.is_ok() {
        let drain = async {
            while read_more(&mut stream, &mut unread)
                .await
                .is_ok_and(|len| len > 0)
            {
                unread.clear();
            }
        };
        let _ = Box::pin(tokio::time::timeout(LINGER, drain)).await;
    }
}

/// Ends without an error if this side is the one to close.
async fn serve_requests(
    peer: &Rc<Peer>,
    stream: &mut impl Stream,
    unread: &mut Vec<u8>,
) -> io::Result<()> {
    let activity = &peer.activity;
    loop {
        let turn = if unread.is_empty() {
            Turn::Incomplete
        } else {
            hits::take_turn(peer, stream, unread)?
        };
        let len = match turn {
            Turn::Incomplete if unread.len() >= MAX_HEAD_BYTES => {
                peer.worker.count(Counter::Malformed);
                return write_rest(stream, TOO_LARGE).await;
            }
            Turn::Incomplete => {
                if !unread.is_empty() && activity.is_past_head.replace(false) {
                    activity.touch();
                }
                read_a_line(stream, unread).await?;
                continue;
            }
            Turn::Answered { len, rest } => {
                // TLS may have kept some back.
                if !rest.is_empty() || stream.unencrypted().is_none() {
                    let _responding = Mark::responding(activity);
                    write_rest(stream, &rest).await?;
                }
                len
            }
            Turn::Sliced { len, hit } => {
                Box::pin(hit.send(peer, stream)).await?;
                len
            }
            Turn::Lend { len, begun } => {
                if !Box::pin(lend::one_request(peer, stream, &unread[..len], begun)).await? {
                    return Ok(());
                }
                len
            }
            Turn::GiveAway => return Box::pin(lend::for_good(peer, stream, unread)).await,
        };
        unread.drain(..len);
    }
}

/// Reads until a line has ended, so that a head sent byte by byte is not parsed for each.
async fn read_a_line(stream: &mut impl Stream, unread: &mut Vec<u8>) -> io::Result<()> {
    loop {
        let known = unread.len();
        if read_more(stream, unread).await? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        if known == 0 || unread[known..].contains(&b'\n') || unread.len() >= MAX_HEAD_BYTES {
            return Ok(());
        }
    }
}
