//! Reads and writes that leave an idle connection no memory, and a slow one none of the store's.

use std::cell::RefCell;
use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::pin::{Pin, pin};
use std::task::{Context, Poll, Waker};

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio_rustls::server::TlsStream;

use super::socket::Socket;

pub(super) const READ_BYTES: usize = 4096;
const MAX_SPARES: usize = 64;

thread_local! {
    static SPARES: RefCell<Vec<Vec<u8>>> = const { RefCell::new(Vec::new()) };
}

pub(super) trait Stream: AsyncRead + AsyncWrite + Unpin + 'static {
    /// The socket, unless TLS stands before it.
    fn unencrypted(&self) -> Option<&Socket> {
        None
    }
}

impl Stream for TlsStream<Socket> {}

impl Stream for Socket {
    fn unencrypted(&self) -> Option<&Socket> {
        Some(self)
    }
}

/// Reads more into `unread`. While that is empty, its memory serves other connections.
pub(super) async fn read_more(stream: &mut impl Stream, unread: &mut Vec<u8>) -> io::Result<usize> {
    poll_fn(|context| {
        if unread.capacity() == 0 {
            *unread = SPARES.with_borrow_mut(Vec::pop).unwrap_or_default();
        }
        if unread.capacity() - unread.len() < READ_BYTES / 4 {
            unread.reserve_exact(READ_BYTES);
        }
        let read = pin!(stream.read_buf(unread)).poll(context);
        if read.is_pending() && unread.is_empty() {
            let spare = std::mem::take(unread);
            SPARES.with_borrow_mut(|spares| {
                if spares.len() < MAX_SPARES {
                    spares.push(spare);
                }
            });
        }
        read
    })
    .await
}

/// Writes what the socket takes at once, and gives a copy of the rest.
#[inline]
pub(super) fn write_now(stream: &mut impl Stream, head: &[u8], body: &[u8]) -> io::Result<Vec<u8>> {
    // Whoever writes the rest registers a real waker.
    let (stream, context) = (Pin::new(stream), &mut Context::from_waker(Waker::noop()));
    let written = match (head, body) {
        ([], only) | (only, []) => stream.poll_write(context, only),
        _ => stream.poll_write_vectored(context, &[IoSlice::new(head), IoSlice::new(body)]),
    };
    let written = match written {
        Poll::Ready(written) => written?,
        Poll::Pending => 0,
    };
    if written == head.len() + body.len() {
        return Ok(Vec::new());
    }
    let of_head = written.min(head.len());
    Ok([&head[of_head..], &body[written - of_head..]].concat())
}

/// Writes what [`write_now`] left over.
pub(super) async fn write_rest(
    stream: &mut (impl AsyncWrite + Unpin),
    rest: &[u8],
) -> io::Result<()> {
    stream.write_all(rest).await?;
    stream.flush().await
}
