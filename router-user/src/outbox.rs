//! The datagrams that one batch of the slow path leads to.

use std::io::IoSlice;
use std::net::SocketAddr;
use std::os::fd::AsRawFd;

use nix::sys::socket::{MsgFlags, MultiHeaders, SockaddrStorage, sendmmsg};

pub(crate) const BATCH: usize = 32;
/// Room for the largest NDN packet under all our headers. Anything longer is cut, and so malformed.
pub(crate) const DATAGRAM_BYTES: usize = 9216;
pub(crate) const SOCKET_BUFFER_BYTES: usize = 4 << 20;

/// Holds up to [`BATCH`], so each that is received may add one.
#[derive(Default)]
pub(crate) struct Outbox {
    bytes: Vec<u8>,
    /// Where each one ends in `bytes`.
    ends: Vec<usize>,
    addresses: Vec<Option<SockaddrStorage>>,
}

impl Outbox {
    pub(crate) fn push(&mut self, to: SocketAddr, head: &[u8], body: &[u8]) {
        self.push_parts(to.into(), &[head, body]);
    }

    pub(crate) fn push_parts(&mut self, to: SockaddrStorage, parts: &[&[u8]]) {
        for part in parts {
            self.bytes.extend_from_slice(part);
        }
        self.ends.push(self.bytes.len());
        self.addresses.push(Some(to));
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.ends.is_empty()
    }

    /// The destination and bytes of its one datagram.
    #[cfg(test)]
    pub(crate) fn only(self) -> Option<(SocketAddr, Vec<u8>)> {
        Some((
            socket_address(self.addresses.first()?.as_ref()?)?,
            self.bytes,
        ))
    }

    /// Sends them all, and gives the number that the kernel refused.
    pub(crate) fn flush(
        &mut self,
        socket: &impl AsRawFd,
        headers: &mut MultiHeaders<SockaddrStorage>,
    ) -> u64 {
        let mut parts = [[IoSlice::new(&[])]; BATCH];
        let mut start = 0;
        for (part, &end) in parts.iter_mut().zip(&self.ends) {
            *part = [IoSlice::new(
                &self.bytes[std::mem::replace(&mut start, end)..end],
            )];
        }
        let (mut at, mut refused) = (0, 0);
        while at < self.ends.len() {
            let (parts, addresses) = (&parts[at..self.ends.len()], &self.addresses[at..]);
            let sent = sendmmsg(
                socket.as_raw_fd(),
                headers,
                parts,
                addresses,
                [],
                MsgFlags::MSG_DONTWAIT,
            );
            let sent = sent.map_or(0, Iterator::count);
            refused += u64::from(sent == 0);
            at += sent.max(1);
        }
        self.bytes.clear();
        self.ends.clear();
        self.addresses.clear();
        refused
    }
}

pub(crate) fn socket_address(address: &SockaddrStorage) -> Option<SocketAddr> {
    let v4 = address.as_sockaddr_in().map(|&address| address.into());
    v4.or_else(|| address.as_sockaddr_in6().map(|&address| address.into()))
}
