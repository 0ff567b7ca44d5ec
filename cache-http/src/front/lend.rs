//! Lets hyper serve a connection, for one request or for good.

use std::cell::Cell;
use std::convert::Infallible;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};

use hyper::server::conn::{http1, http2};
use hyper::service::service_fn;
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf};

use super::buffers::Stream;
use super::connection::MAX_HEAD_BYTES;
use super::hits::Prelude;
use super::socket::Mark;
use super::{Peer, service};
use crate::Counter;

const HTTP2_PREFACE: &[u8] = b"PRI * HTTP/2";
const MAX_STREAMS: u32 = 128;
/// What hyper holds of a response for a client that reads slowly, beside one slice.
const MAX_BUFFER_BYTES: usize = 64 << 10;

/// Answers the request that is all in `head`. Says whether the connection stays open.
pub(super) async fn one_request(
    peer: &Rc<Peer>,
    stream: &mut impl Stream,
    head: &[u8],
    begun: Option<Box<Prelude>>,
) -> io::Result<bool> {
    let mut loan = Loan::new(stream, head, true);
    serve_http1(peer, &mut loan, begun).await?;
    Ok(loan.wanted_more)
}

/// Serves the rest of the connection, which starts with `unread`.
pub(super) async fn for_good(
    peer: &Rc<Peer>,
    stream: &mut impl Stream,
    unread: &[u8],
) -> io::Result<()> {
    let mut loan = Loan::new(stream, unread, false);
    if !unread.starts_with(HTTP2_PREFACE) {
        return serve_http1(peer, &mut loan, None).await;
    }
    peer.activity.ignores_writes.set(true);
    let service = service_fn(|request| {
        let peer = peer.clone();
        async move { Ok::<_, Infallible>(service::respond(&peer, request, None).await.0) }
    });
    http2::Builder::new(LocalExecutor)
        .max_concurrent_streams(MAX_STREAMS)
        .max_header_list_size(MAX_HEAD_BYTES as u32)
        .max_send_buf_size(MAX_BUFFER_BYTES)
        .serve_connection(TokioIo::new(loan), service)
        .await
        .map_err(io::Error::other)
}

async fn serve_http1(
    peer: &Rc<Peer>,
    loan: &mut Loan<'_, impl Stream>,
    begun: Option<Box<Prelude>>,
) -> io::Result<()> {
    let (begun, upgrade) = (Cell::new(begun), &Cell::new(None));
    let service = service_fn(|request| {
        let begun = begun.take().map(|begun| *begun);
        Box::pin(async move {
            let (response, upstream) = service::respond(peer, request, begun).await;
            upgrade.set(upstream);
            Ok::<_, Infallible>(response)
        })
    });
    let mut connection = http1::Builder::new()
        // hyper then reads nothing while it answers, so the end of a loan cuts no response short.
        .half_close(true)
        .max_buf_size(MAX_BUFFER_BYTES)
        .serve_connection(TokioIo::new(&mut *loan), service);
    match (&mut connection).await {
        // hyper has answered it.
        Err(error) if error.is_parse() => peer.worker.count(Counter::Malformed),
        outcome => outcome.map_err(io::Error::other)?,
    }
    let early = connection.into_parts().read_buf;
    match upgrade.take() {
        Some(upstream) => tunnel(peer, loan, &early, upstream).await,
        None => Ok(()),
    }
}

/// Copies both ways after a 101, until both sides have closed or neither has sent for too long.
async fn tunnel(
    peer: &Peer,
    client: &mut Loan<'_, impl Stream>,
    early: &[u8],
    upstream: OnUpgrade,
) -> io::Result<()> {
    let _responding = Mark::responding(&peer.activity);
    let (mut from_origin, mut to_origin) =
        tokio::io::split(TokioIo::new(upstream.await.map_err(io::Error::other)?));
    to_origin.write_all(early).await?;
    let (mut from_client, mut to_client) = tokio::io::split(client);
    let upward = async {
        let mut buffer = Vec::with_capacity(8192);
        while tokio::io::AsyncReadExt::read_buf(&mut from_client, &mut buffer).await? > 0 {
            peer.activity.touch();
            to_origin.write_all(&buffer).await?;
            to_origin.flush().await?;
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

#[derive(Clone, Copy)]
struct LocalExecutor;

impl<F: Future + 'static> hyper::rt::Executor<F> for LocalExecutor {
    fn execute(&self, future: F) {
        tokio::task::spawn_local(future);
    }
}

/// A connection as hyper sees it: first what has been read from it, and then more or the end.
struct Loan<'a, S> {
    stream: &'a mut S,
    unread: &'a [u8],
    ends_there: bool,
    /// Whether hyper has looked for another request.
    wanted_more: bool,
}

impl<'a, S> Loan<'a, S> {
    fn new(stream: &'a mut S, unread: &'a [u8], ends_there: bool) -> Self {
        Self {
            stream,
            unread,
            ends_there,
            wanted_more: false,
        }
    }
}

impl<S: Stream> AsyncRead for Loan<'_, S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if !self.unread.is_empty() {
            return Pin::new(&mut self.unread).poll_read(context, buffer);
        }
        if self.ends_there {
            self.wanted_more = true;
            return Poll::Ready(Ok(()));
        }
        Pin::new(&mut self.stream).poll_read(context, buffer)
    }
}

impl<S: Stream> AsyncWrite for Loan<'_, S> {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write_vectored(context, parts)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    /// Closing is for the lender.
    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll_flush(context)
    }
}
