//! A connection's socket, and the signs of life by which it is timed out.

use std::cell::Cell;
use std::fs::File;
use std::io::{self, IoSlice};
use std::num::NonZeroUsize;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::Duration;

use nix::libc::{MSG_MORE, MSG_NOSIGNAL};
use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite, Interest, ReadBuf};
use tokio::net::TcpStream;

/// What a connection is doing. Requests set these, and the table reads them at each tick, so that
/// no request needs a timer of its own.
#[derive(Default)]
pub(super) struct Activity {
    /// Ticks since the last sign of life.
    pub(super) quiet_ticks: Cell<u32>,
    /// Whether it is past the handshake and any head that it has begun.
    pub(super) is_past_head: Cell<bool>,
    /// Responses that are not yet sent whole.
    pub(super) responses: Cell<u32>,
    /// Those of them that wait for upstream, which has timeouts of its own.
    pub(super) waits: Cell<u32>,
    /// HTTP/2 writes in answer to pings, which are no sign that it reads its responses.
    pub(super) ignores_writes: Cell<bool>,
    /// Whether a plain close would pass for the end of a body.
    pub(super) needs_reset: Cell<bool>,
}

impl Activity {
    #[inline]
    pub(super) fn touch(&self) {
        self.quiet_ticks.set(0);
    }
}

/// Adds one to a count of an [`Activity`] while it lives.
pub(super) struct Mark(Rc<Activity>, fn(&Activity) -> &Cell<u32>);

impl Mark {
    fn new(activity: &Rc<Activity>, count: fn(&Activity) -> &Cell<u32>) -> Self {
        count(activity).update(|count| count + 1);
        activity.touch();
        Self(activity.clone(), count)
    }

    pub(super) fn responding(activity: &Rc<Activity>) -> Self {
        Self::new(activity, |activity| &activity.responses)
    }

    pub(super) fn waiting(activity: &Rc<Activity>) -> Self {
        Self::new(activity, |activity| &activity.waits)
    }
}

impl Drop for Mark {
    fn drop(&mut self) {
        self.1(&self.0).update(|count| count - 1);
        self.0.touch();
    }
}

pub(super) struct Socket {
    pub(super) stream: TcpStream,
    pub(super) activity: Rc<Activity>,
}

impl Socket {
    /// Sends `head`, and then `file` from `sent` up to `len`.
    pub(super) async fn send_file(
        &self,
        mut head: &[u8],
        file: &File,
        len: u64,
        sent: &mut u64,
    ) -> io::Result<()> {
        let socket = SockRef::from(&self.stream);
        while !head.is_empty() {
            let send = || socket.send_with_flags(head, MSG_MORE | MSG_NOSIGNAL);
            head = &head[self.stream.async_io(Interest::WRITABLE, send).await?..];
        }
        while let left @ Some(_) = NonZeroUsize::new((len - *sent) as usize) {
            let send = || socket.sendfile(file, *sent as usize, left);
            match self.stream.async_io(Interest::WRITABLE, send).await? {
                0 => return Err(io::ErrorKind::UnexpectedEof.into()),
                more => *sent += more as u64,
            }
            self.activity.touch();
        }
        Ok(())
    }

    #[inline]
    fn note(&self, written: Poll<io::Result<usize>>) -> Poll<io::Result<usize>> {
        let activity = &self.activity;
        if written.is_ready() && activity.is_past_head.get() && !activity.ignores_writes.get() {
            activity.touch();
        }
        written
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        if self.activity.needs_reset.get() {
            let _ = SockRef::from(&self.stream).set_linger(Some(Duration::ZERO));
        }
    }
}

impl AsyncRead for Socket {
    #[inline]
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(context, buffer)
    }
}

impl AsyncWrite for Socket {
    #[inline]
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.stream).poll_write(context, bytes);
        self.note(written)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.stream).poll_write_vectored(context, parts);
        self.note(written)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
