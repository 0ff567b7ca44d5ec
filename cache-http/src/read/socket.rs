//! A connection's socket.

use std::fs::File;
use std::io::{self, IoSlice};
use std::num::NonZeroUsize;
use std::os::fd::AsRawFd;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::Duration;

use nix::libc::{MSG_MORE, MSG_NOSIGNAL};
use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite, Interest, ReadBuf};
use tokio::net::TcpStream;

use super::activity::Activity;

pub(super) struct Socket {
    stream: TcpStream,
    /// What was read in search of a PROXY header, and is no part of one.
    put_back: Vec<u8>,
    activity: Rc<Activity>,
}

impl Socket {
    pub(super) fn new(stream: TcpStream, activity: Rc<Activity>) -> Self {
        activity.socket.set(Some(stream.as_raw_fd()));
        Self {
            stream,
            put_back: Vec::new(),
            activity,
        }
    }

    pub(super) fn put_back(&mut self, bytes: Vec<u8>) {
        self.put_back = bytes;
        self.put_back.shrink_to_fit();
    }

    /// The next byte, which stays unread.
    pub(super) async fn peek(&self) -> Option<u8> {
        if let Some(&byte) = self.put_back.first() {
            return Some(byte);
        }
        let mut byte = [0];
        (self.stream.peek(&mut byte).await.ok()? == 1).then_some(byte[0])
    }

    /// Another descriptor of the connection, which outlives this one.
    pub(super) fn duplicate(&self) -> io::Result<std::net::TcpStream> {
        SockRef::from(&self.stream).try_clone().map(Into::into)
    }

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
        self.activity.socket.set(None);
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
        if self.put_back.is_empty() {
            return Pin::new(&mut self.stream).poll_read(context, buffer);
        }
        let len = self.put_back.len().min(buffer.remaining());
        buffer.put_slice(&self.put_back[..len]);
        self.put_back = self.put_back.split_off(len);
        Poll::Ready(Ok(()))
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
