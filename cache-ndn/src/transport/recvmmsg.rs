//! Datagram batches through `poll` and `recvmmsg`.

use std::os::fd::RawFd;
use std::time::Duration;

use super::inbox::Inbox;
use super::message::{CONTROL_BYTES, DATAGRAM_BYTES, MessageBuffers, NAME_BYTES, take};

const BATCH: usize = 64;

pub(crate) struct Recvmmsg {
    /// The sockets, then the wakers.
    watched: Vec<libc::pollfd>,
    sockets: usize,
    payloads: Vec<u8>,
    message_buffers: Vec<MessageBuffers>,
    parts: Vec<libc::iovec>,
    headers: Vec<libc::mmsghdr>,
}

impl Recvmmsg {
    pub(super) fn new(sockets: &[RawFd], wakers: &[RawFd]) -> Self {
        let watch = |&fd| libc::pollfd {
            fd,
            events: libc::POLLIN,
            revents: 0,
        };
        Self {
            watched: sockets.iter().chain(wakers).map(watch).collect(),
            sockets: sockets.len(),
            payloads: vec![0; BATCH * DATAGRAM_BYTES],
            message_buffers: vec![MessageBuffers::EMPTY; BATCH],
            parts: Vec::with_capacity(BATCH),
            headers: Vec::with_capacity(BATCH),
        }
    }

    pub(super) fn receive(&mut self, timeout: Duration, inbox: &mut Inbox) {
        let timeout_ms = timeout.as_micros().div_ceil(1000) as i32;
        // SAFETY: the pointer and length are those of one live vector.
        if unsafe {
            libc::poll(
                self.watched.as_mut_ptr(),
                self.watched.len() as _,
                timeout_ms,
            )
        } <= 0
        {
            return;
        }
        for socket in 0..self.sockets {
            if self.watched[socket].revents == 0 {
                continue;
            }
            let count = self.fill(self.watched[socket].fd);
            for ((header, buffers), payload) in self.headers[..count]
                .iter()
                .zip(&self.message_buffers)
                .zip(self.payloads.chunks(DATAGRAM_BYTES))
            {
                let control = &buffers.control[..header.msg_hdr.msg_controllen as _];
                take(
                    inbox,
                    socket,
                    &buffers.name,
                    control,
                    &payload[..header.msg_len as usize],
                );
            }
        }
    }

    fn fill(&mut self, socket: RawFd) -> usize {
        let part = |payload: &mut [u8]| libc::iovec {
            iov_base: payload.as_mut_ptr().cast(),
            iov_len: payload.len(),
        };
        self.parts.clear();
        self.parts
            .extend(self.payloads.chunks_mut(DATAGRAM_BYTES).map(part));
        self.headers.clear();
        let pairs = self
            .message_buffers
            .iter_mut()
            .zip(self.parts.chunks_mut(1));
        self.headers
            .extend(pairs.map(|(buffers, part)| buffers.header(NAME_BYTES, CONTROL_BYTES, part)));
        // SAFETY: each of the BATCH headers points at buffers of the lengths that it gives.
        let count = unsafe {
            libc::recvmmsg(
                socket,
                self.headers.as_mut_ptr(),
                BATCH as _,
                libc::MSG_DONTWAIT as _,
                std::ptr::null_mut(),
            )
        };
        count.max(0) as usize
    }
}
