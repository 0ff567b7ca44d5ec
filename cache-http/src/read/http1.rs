//! Answers one HTTP/1 request that the fast path has left. Its body is read while its response is
//! written, since an origin may answer early.

use std::cell::Cell;
use std::future::poll_fn;
use std::io;
use std::pin::pin;
use std::rc::Rc;
use std::task::Poll;

use bytes::{Buf, Bytes};
use futures_util::{TryStreamExt, stream};
use http::{Method, StatusCode, Version};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::mpsc;

use super::activity::Mark;
use super::buffers::{READ_BYTES, Stream, write_rest};
use super::peer::Peer;
use super::sending::Sending;
use super::service::{self, Begun, Incoming};
use crate::http1::framing::{self, BadFraming, Decoder, Framing, LAST_CHUNK, Step};
use crate::http1::head::{self, BadHead};
use crate::request::RequestHead;
use crate::response::{Body, InterimSender, Response, Tunnel};

const UPLOAD_READ_BYTES: usize = 64 << 10;
/// How much of a body that nobody wants is read, to keep its connection.
const MAX_DISCARDED_BYTES: usize = 64 << 10;
/// The longest piece that goes out in one write with its head.
const MAX_JOINED_BYTES: usize = 16 << 10;

/// What has become of a connection.
pub(super) enum Next {
    /// The head is not all there yet.
    ReadMore,
    KeepAlive,
    Close,
}

/// How a client reads its response.
#[derive(Clone)]
struct Client {
    method: Method,
    version: Version,
    keeps_alive: bool,
}

/// Answers the request that `unread` starts with, and takes it off.
pub(super) async fn answer(
    peer: &Rc<Peer>,
    stream: &mut impl Stream,
    unread: &mut Vec<u8>,
    begun: Option<Box<Begun>>,
) -> io::Result<Next> {
    let (mut head, framing) = match read_head(peer, unread) {
        Ok(Some(read)) => read,
        Ok(None) => return Ok(Next::ReadMore),
        Err((status, detail)) => {
            let client = Client {
                method: Method::GET,
                version: Version::HTTP_11,
                keeps_alive: false,
            };
            write_response(peer, stream, client, service::refuse(peer, status, detail)).await?;
            return Ok(Next::Close);
        }
    };
    head.has_body = framing != Framing::Length(0);
    let is_uploading = Cell::new(head.has_body);
    let keeps_alive = if head.has_body {
        let (mut reader, mut writer) = tokio::io::split(&mut *stream);
        let (pieces, body) = upload_channel();
        let mut upload = pin!(read_body(peer, &mut reader, unread, framing, pieces));
        let mut response = pin!(respond(
            peer,
            &mut writer,
            (head, Some(body), begun),
            &is_uploading
        ));
        tokio::select! {
            biased;
            is_whole = &mut upload => {
                is_uploading.set(!is_whole);
                response.await?.0 && is_whole
            }
            responded = &mut response => {
                let _responding = Mark::responding(&peer.activity);
                responded?.0 && upload.await
            }
        }
    } else {
        let (keeps_alive, tunnel) =
            respond(peer, stream, (head, None, begun), &is_uploading).await?;
        if let Some(tunnel) = tunnel {
            copy_both_ways(peer, stream, unread, tunnel).await?;
        }
        keeps_alive
    };
    unread.shrink_to(unread.len().max(READ_BYTES));
    Ok(if keeps_alive {
        Next::KeepAlive
    } else {
        Next::Close
    })
}

type Refusal = (StatusCode, &'static str);

fn read_head(peer: &Peer, unread: &mut Vec<u8>) -> Result<Option<(RequestHead, Framing)>, Refusal> {
    let (max_bytes, max_fields) = peer.head_limits();
    let too_large = (
        StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE,
        "head-too-large",
    );
    let (mut head, len) =
        match head::parse_request(&unread[..unread.len().min(max_bytes)], max_fields) {
            Ok(Some(parsed)) => parsed,
            Ok(None) if unread.len() < max_bytes => return Ok(None),
            Ok(None) | Err(BadHead::TooManyFields) => return Err(too_large),
            Err(BadHead::Malformed) => return Err((StatusCode::BAD_REQUEST, "malformed-head")),
        };
    peer.activity.is_past_head.set(true);
    unread.drain(..len);
    match Framing::of_request(head.version, &mut head.headers) {
        Ok(framing) => Ok(Some((head, framing))),
        Err(BadFraming::Malformed) => Err((StatusCode::BAD_REQUEST, "malformed-length")),
        Err(BadFraming::Coding) => Err((StatusCode::NOT_IMPLEMENTED, "transfer-coding")),
    }
}

/// The body ends well only with a `None`.
fn upload_channel() -> (mpsc::Sender<Option<Bytes>>, Body) {
    let (sender, receiver) = mpsc::channel(2);
    let body = stream::try_unfold(receiver, async |mut receiver| {
        let piece: Option<Bytes> = receiver.recv().await.ok_or(io::ErrorKind::UnexpectedEof)?;
        Ok(piece.map(|piece| (piece, receiver)))
    });
    (sender, Box::pin(body))
}

/// Says whether the body was read to its end.
async fn read_body(
    peer: &Peer,
    reader: &mut (impl AsyncRead + Unpin),
    unread: &mut Vec<u8>,
    framing: Framing,
    pieces: mpsc::Sender<Option<Bytes>>,
) -> bool {
    let (mut decoder, mut at, mut piece, mut discarded) = (Decoder::new(framing), 0, Vec::new(), 0);
    while let Ok(step) = decoder.step(&unread[at..]) {
        match step {
            Step::Data(len) => {
                piece.extend_from_slice(&unread[at..at + len]);
                at += len;
            }
            Step::Skip(len) => at += len,
            Step::NeedMore | Step::End => {
                unread.drain(..at);
                if !piece.is_empty()
                    && pieces
                        .send(Some(std::mem::take(&mut piece).into()))
                        .await
                        .is_err()
                {
                    discarded += at;
                }
                if step == Step::End {
                    let _ = pieces.send(None).await;
                    return true;
                }
                at = 0;
                unread.reserve(UPLOAD_READ_BYTES.saturating_sub(unread.len()));
                if discarded > MAX_DISCARDED_BYTES
                    || !matches!(reader.read_buf(unread).await, Ok(1..))
                {
                    break;
                }
                peer.activity.touch();
            }
        }
    }
    false
}

/// Says whether the connection stays open, and gives the origin's if it is to become a tunnel.
async fn respond(
    peer: &Rc<Peer>,
    writer: &mut (impl AsyncWrite + Unpin),
    (head, body, begun): (RequestHead, Option<Body>, Option<Box<Begun>>),
    is_uploading: &Cell<bool>,
) -> io::Result<(bool, Option<Tunnel>)> {
    let mut client = Client {
        method: head.method.clone(),
        version: head.version,
        keeps_alive: head::keeps_alive(head.version, &head.headers) && peer.refusal().is_none(),
    };
    let (interim, mut interims) = InterimSender::channel();
    let (interim, expects) = (
        (head.version == Version::HTTP_11).then_some(interim),
        head.headers.contains("expect"),
    );
    let mut answer = pin!(service::answer(
        peer,
        Incoming {
            head,
            body,
            interim,
            begun
        }
    ));
    let mut answered = loop {
        tokio::select! {
            biased;
            answered = &mut answer => break answered,
            Some((status, headers)) = interims.recv() => {
                write_rest(writer, &head::write_response(client.version, status, &headers)).await?;
            }
        }
    };
    while let Ok((status, headers)) = interims.try_recv() {
        write_rest(
            writer,
            &head::write_response(client.version, status, &headers),
        )
        .await?;
    }
    // A client that is refused while it uploads may stop, and then the next head could not be found.
    client.keeps_alive &= !is_uploading.get() || (answered.0.status.is_success() && !expects);
    let tunnel = answered.0.tunnel.take();
    let keeps_alive = write_response(peer, writer, client, answered).await?;
    Ok((keeps_alive && tunnel.is_none(), tunnel))
}

/// Says whether the connection stays open.
async fn write_response(
    peer: &Peer,
    writer: &mut (impl AsyncWrite + Unpin),
    Client {
        method,
        version,
        mut keeps_alive,
    }: Client,
    (response, mut sending): (Response, Sending),
) -> io::Result<bool> {
    let Response {
        status,
        mut headers,
        mut body,
        ..
    } = response;
    let has_body = framing::has_body(&method, status);
    let is_unframed = has_body && !headers.contains("content-length");
    let is_chunked = is_unframed && version == Version::HTTP_11;
    keeps_alive &= is_chunked || !is_unframed;
    if is_chunked {
        headers.set("Transfer-Encoding", "chunked");
    } else if status == StatusCode::NO_CONTENT || status.is_informational() {
        headers.remove("content-length");
    }
    match (keeps_alive, version) {
        _ if status.is_informational() => {}
        (false, Version::HTTP_11) => headers.set("Connection", "close"),
        (true, Version::HTTP_10) => headers.set("Connection", "keep-alive"),
        _ => {}
    }
    // What is ready goes out together, and nothing waits for what is not.
    let mut ready = head::write_response(version, status, &headers);
    if !has_body {
        return write_rest(writer, &ready).await.map(|()| keeps_alive);
    }
    loop {
        let next = match poll_fn(|context| Poll::Ready(body.as_mut().poll_next(context))).await {
            Poll::Ready(next) => sending.piece(std::future::ready(next.transpose())).await,
            Poll::Pending => {
                write_rest(writer, &std::mem::take(&mut ready)).await?;
                sending.piece(body.try_next()).await
            }
        };
        if next.is_err() {
            write_rest(writer, &ready).await?;
        }
        let Some(piece) =
            next.inspect_err(|_| peer.activity.needs_reset.set(is_unframed && !is_chunked))?
        else {
            ready.extend_from_slice(if is_chunked { LAST_CHUNK } else { &[] });
            break;
        };
        if is_chunked && !piece.is_empty() {
            ready.extend_from_slice(framing::chunk_head(piece.len()).as_bytes());
        }
        if ready.len() + piece.len() <= MAX_JOINED_BYTES {
            ready.extend_from_slice(&piece);
        } else {
            writer
                .write_all_buf(&mut Buf::chain(&ready[..], &piece[..]))
                .await?;
            ready.clear();
        }
        if is_chunked && !piece.is_empty() {
            ready.extend_from_slice(b"\r\n");
        }
    }
    write_rest(writer, &ready).await?;
    Ok(keeps_alive)
}

/// Copies both ways after a 101, until both sides have closed or neither has sent for too long.
async fn copy_both_ways(
    peer: &Peer,
    client: &mut impl Stream,
    early: &[u8],
    tunnel: Tunnel,
) -> io::Result<()> {
    let _responding = Mark::responding(&peer.activity);
    let Tunnel {
        mut from_origin,
        mut to_origin,
    } = tunnel;
    let (mut from_client, mut to_client) = tokio::io::split(client);
    let upward = async {
        let mut buffer = early.to_vec();
        buffer.reserve(8192);
        while !buffer.is_empty() || from_client.read_buf(&mut buffer).await? > 0 {
            peer.activity.touch();
            write_rest(&mut to_origin, &buffer).await?;
            buffer.clear();
        }
        to_origin.shutdown().await?;
        std::future::pending().await
    };
    tokio::select! {
        failed = upward => failed,
        ended = tokio::io::copy(&mut from_origin, &mut to_client) => ended.map(drop),
    }
}
