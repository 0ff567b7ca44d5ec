//! The life of one connection.

use std::io;
use std::rc::Rc;
use std::time::Duration;

use tokio::io::AsyncWriteExt;
use tokio_rustls::TlsAcceptor;

use super::activity::Mark;
use super::buffers::{Stream, read_more, write_rest};
use super::fast_path;
use super::http1::{self, Next};
use super::member::{self, MemberStream};
use super::peer::{Accepted, MAX_HEAD_BYTES, Peer, Port};
use super::plain_hit::Turn;
use super::socket::Socket;
use super::{carried, http2, proxy_protocol};
use crate::counters::Counter;

/// How long a closing connection reads on, lest unread bytes reset it and destroy the last response.
const LINGER: Duration = Duration::from_secs(2);

pub(super) async fn serve(peer: Rc<Peer>, mut socket: Socket) {
    let is_proxy = (peer.worker.upstream().setup.trusted_proxies).contains(peer.address);
    if is_proxy
        && Box::pin(proxy_protocol::read(&peer, &mut socket))
            .await
            .is_err()
    {
        return;
    }
    if peer.port == Port::Https {
        // Boxed, so that plain connections do not pay for its size.
        Box::pin(serve_tls(peer, socket)).await;
    } else {
        serve_stream(&peer, socket).await;
    }
}

/// Gives the connection back if it is a client's, which a router carries.
pub(super) async fn serve_member(peer: Rc<Peer>, socket: Socket) -> Option<Accepted> {
    let (mut stream, proof) = member::accept(&peer.worker, socket).await?;
    peer.proof.get_or_init(|| proof);
    if stream.peek().await? == carried::FIRST_BYTE {
        return carried::take(&peer, stream).await;
    }
    match stream {
        MemberStream::Plain(socket) => serve_stream(&peer, socket).await,
        MemberStream::Tls(stream) => serve_stream(&peer, *stream).await,
    }
    None
}

async fn serve_tls(peer: Rc<Peer>, socket: Socket) {
    let Some(config) = peer.worker.upstream().setup.to_clients.clone() else {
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
            fast_path::take_turn(peer, stream, unread)?
        };
        match turn {
            Turn::Incomplete => {}
            Turn::Answered { len, rest } => {
                // TLS may have kept some back.
                if !rest.is_empty() || stream.unencrypted().is_none() {
                    let _responding = Mark::responding(activity);
                    write_rest(stream, &rest).await?;
                }
                unread.drain(..len);
                continue;
            }
            Turn::Sliced { len, hit } => {
                Box::pin(hit.send(peer, stream)).await?;
                unread.drain(..len);
                continue;
            }
            Turn::Left(_) if unread.starts_with(http2::PREFACE_START) => {
                return Box::pin(http2::serve(peer, stream, unread)).await;
            }
            Turn::Left(begun) => {
                match Box::pin(http1::answer(peer, stream, unread, begun)).await? {
                    Next::ReadMore => {}
                    Next::KeepAlive => continue,
                    Next::Close => return Ok(()),
                }
            }
        }
        if !unread.is_empty() && activity.is_past_head.replace(false) {
            activity.touch();
        }
        read_a_line(stream, unread).await?;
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
