//! Datagram batches through `poll` and `recvmmsg`.

use std::os::fd::RawFd;
use std::time::Duration;

use super::message::{CONTROL_BYTES, NAME_BYTES, Sidecar, take};
use super::{DATAGRAM_BYTES, Inbox};

const BATCH: usize = 64;

pub(crate) struct Plain {
    /// The sockets, then the bells.
    watched: Vec<libc::pollfd>,
    sockets: usize,
    payloads: Vec<u8>,
    sidecars: Vec<Sidecar>,
    parts: Vec<libc::iovec>,
    headers: Vec<libc::mmsghdr>,
}

impl Plain {
    pub(super) fn new(sockets: &[RawFd], bells: &[RawFd]) -> Self {
        let watch = |&fd| libc::pollfd {
            fd,
            events: libc::POLLIN,
            revents: 0,
        };
        Self {
            watched: sockets.iter().chain(bells).map(watch).collect(),
            sockets: sockets.len(),
            payloads: vec![0; BATCH * DATAGRAM_BYTES],
            sidecars: vec![Sidecar::EMPTY; BATCH],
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
            for ((header, sidecar), payload) in self.headers[..count]
                .iter()
                .zip(&self.sidecars)
                .zip(self.payloads.chunks(DATAGRAM_BYTES))
            {
                let control = &sidecar.control[..header.msg_hdr.msg_controllen as _];
                take(
                    inbox,
                    socket,
                    &sidecar.name,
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
        let buffers = self.sidecars.iter_mut().zip(self.parts.chunks_mut(1));
        self.headers
            .extend(buffers.map(|(sidecar, part)| sidecar.header(NAME_BYTES, CONTROL_BYTES, part)));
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
