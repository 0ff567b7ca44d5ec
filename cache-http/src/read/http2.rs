//! Serves a connection in HTTP/2.

use std::future::poll_fn;
use std::io;
use std::pin::pin;
use std::rc::Rc;
use std::task::Poll;

use bytes::Bytes;
use futures_util::stream::{self, FuturesUnordered};
use futures_util::{StreamExt, TryStreamExt};
use h2::server::SendResponse;
use h2::{Reason, RecvStream, SendStream};
use http::request::Parts;
use http::{HeaderName, HeaderValue, StatusCode};

use super::buffers::Stream;
use super::http2_targets::{self, TargetFilter};
use super::peer::{MAX_HEAD_BYTES, Peer};
use super::sending::Sending;
use super::service::{self, Incoming};
use crate::http1::framing;
use crate::http1::head::MAX_FIELDS;
use crate::request::RequestHead;
use crate::response::{Body, InterimSender, Response};
use crate::semantics::fields::content_length;
use crate::semantics::headers::{Fields, Headers};

pub(super) const PREFACE_START: &[u8] = b"PRI * HTTP/2";
const MAX_STREAMS: u32 = 128;
/// What is held of a response for a client that reads slowly, beside one slice.
const MAX_BUFFER_BYTES: usize = 64 << 10;
/// How much of its uploads a client may send ahead.
const UPLOAD_WINDOW: u32 = 1 << 20;

/// Serves the rest of the connection, which starts with `unread`.
pub(super) async fn serve(
    peer: &Rc<Peer>,
    stream: &mut impl Stream,
    unread: &[u8],
) -> io::Result<()> {
    peer.activity.ignores_writes.set(true);
    let (reader, writer) = tokio::io::split(stream);
    let mut connection = h2::server::Builder::new()
        .max_concurrent_streams(MAX_STREAMS)
        .max_header_list_size(MAX_HEAD_BYTES as u32)
        .max_send_buffer_size(MAX_BUFFER_BYTES)
        .initial_window_size(UPLOAD_WINDOW)
        .initial_connection_window_size(UPLOAD_WINDOW)
        .handshake(tokio::io::join(TargetFilter::new(unread, reader), writer))
        .await
        .map_err(io::Error::other)?;
    let mut streams = FuturesUnordered::new();
    poll_fn(|context| {
        // All that have come are taken before any is answered, so that the answers share a write.
        let mut room = MAX_STREAMS;
        while room > 0
            && let Poll::Ready(accepted) = connection.poll_accept(context)
        {
            let Some((request, sender)) = accepted.transpose().map_err(io::Error::other)? else {
                return Poll::Ready(Ok(()));
            };
            peer.activity.is_past_head.set(true);
            streams.push(async { _ = answer(peer, request, sender).await });
            room -= 1;
        }
        while let Poll::Ready(Some(())) = streams.poll_next_unpin(context) {}
        if room == 0 {
            context.waker().wake_by_ref();
        }
        Poll::Pending
    })
    .await
}

async fn answer(
    peer: &Rc<Peer>,
    request: http::Request<RecvStream>,
    mut sender: SendResponse<Bytes>,
) -> Result<(), h2::Error> {
    let (parts, body) = request.into_parts();
    let head = read_head(&parts, &body);
    let (interim, mut interims) = InterimSender::channel();
    let mut answer = pin!(async {
        if head.headers.iter().count() > MAX_FIELDS {
            return service::refuse(
                peer,
                StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE,
                "head-too-large",
            );
        }
        let body = head.has_body.then(|| upload(body));
        service::answer(
            peer,
            Incoming {
                head,
                body,
                interim: Some(interim),
                begun: None,
            },
        )
        .await
    });
    let (response, sending) = loop {
        tokio::select! {
            biased;
            answered = &mut answer => break answered,
            Some((status, headers)) = interims.recv() => sender.send_informational(response_head(status, &headers))?,
            reset = poll_fn(|context| sender.poll_reset(context)) => return reset.map(drop),
        }
    };
    while let Ok((status, headers)) = interims.try_recv() {
        sender.send_informational(response_head(status, &headers))?;
    }
    let Response {
        status,
        mut headers,
        body,
        ..
    } = response;
    if status == StatusCode::NO_CONTENT {
        headers.remove("content-length");
    }
    let len = if framing::has_body(&parts.method, status) {
        content_length(&headers)
    } else {
        Some(0)
    };
    let stream = sender.send_response(response_head(status, &headers), len == Some(0))?;
    write_body(peer, stream, body, len, sending).await
}

fn read_head(parts: &Parts, body: &RecvStream) -> RequestHead {
    let field = |(name, value): (&HeaderName, &HeaderValue)| {
        (
            Bytes::copy_from_slice(name.as_ref()),
            Bytes::copy_from_slice(value.as_bytes().trim_ascii()),
        )
    };
    let mut headers: Headers = parts.headers.iter().map(field).collect();
    if headers.contains("cookie") {
        let cookies = headers.lines("cookie").collect::<Vec<_>>().join(&b"; "[..]);
        headers.set("cookie", cookies);
    }
    let owned = |text: &str| Bytes::from(text.to_owned());
    RequestHead {
        method: parts.method.clone(),
        version: parts.version,
        authority: parts
            .uri
            .authority()
            .map(|authority| owned(authority.as_str())),
        target: http2_targets::restore(
            parts
                .uri
                .path_and_query()
                .map_or("", |target| target.as_str()),
        ),
        has_body: !body.is_end_stream() && content_length(&headers) != Some(0),
        headers,
    }
}

fn upload(body: RecvStream) -> Body {
    Box::pin(stream::try_unfold(body, async |mut body| {
        let Some(piece) = body.data().await.transpose().map_err(io::Error::other)? else {
            return Ok(None);
        };
        (body.flow_control().release_capacity(piece.len())).map_err(io::Error::other)?;
        Ok(Some((piece, body)))
    }))
}

fn response_head(status: StatusCode, headers: &Headers) -> http::Response<()> {
    let field = |(name, value)| {
        HeaderName::from_bytes(name)
            .ok()
            .zip(HeaderValue::from_bytes(value).ok())
    };
    let mut head = http::Response::new(());
    (*head.status_mut(), *head.headers_mut()) =
        (status, headers.iter().filter_map(field).collect());
    head
}

async fn write_body(
    peer: &Peer,
    mut stream: SendStream<Bytes>,
    mut body: Body,
    mut left: Option<u64>,
    mut sending: Sending,
) -> Result<(), h2::Error> {
    while left != Some(0) {
        let next = tokio::select! {
            biased;
            next = sending.piece(body.try_next()) => next,
            reset = poll_fn(|context| stream.poll_reset(context)) => return reset.map(drop),
        };
        let mut piece = match next {
            Ok(Some(piece)) => piece,
            Ok(None) => return stream.send_data(Bytes::new(), true),
            Err(_) => {
                stream.send_reset(Reason::INTERNAL_ERROR);
                break;
            }
        };
        while !piece.is_empty() {
            stream.reserve_capacity(piece.len());
            while stream.capacity() == 0 {
                poll_fn(|context| stream.poll_capacity(context))
                    .await
                    .ok_or(Reason::CANCEL)??;
            }
            peer.activity.touch();
            // A client that is behind gets a little at a time, so that it shows signs of life.
            let part = match stream.capacity() {
                MAX_BUFFER_BYTES.. => std::mem::take(&mut piece),
                room => piece.split_to(piece.len().min(room)),
            };
            left = left.map(|left| left.saturating_sub(part.len() as u64));
            stream.send_data(part, left == Some(0))?;
        }
    }
    Ok(())
}
