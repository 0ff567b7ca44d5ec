//! The datagrams that one batch of the slow path leads to.

use std::io::IoSlice;
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;

use nix::sys::socket::{MsgFlags, MultiHeaders, SockaddrStorage, sendmmsg};

pub(crate) const BATCH: usize = 32;

#[derive(Default)]
pub(crate) struct Outbox {
    bytes: Vec<u8>,
    /// Where each one ends in `bytes`.
    ends: Vec<usize>,
    addresses: Vec<Option<SockaddrStorage>>,
}

impl Outbox {
    pub(crate) fn push(&mut self, to: SocketAddr, head: &[u8], body: &[u8]) {
        self.bytes.extend_from_slice(head);
        self.bytes.extend_from_slice(body);
        self.ends.push(self.bytes.len());
        self.addresses.push(Some(to.into()));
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
        socket: &UdpSocket,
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
