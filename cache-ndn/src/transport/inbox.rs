//! One batch of received datagrams, held together so that their look-ups can overlap.

use std::net::{IpAddr, SocketAddr};
use std::ops::Range;

/// Where a datagram came from.
#[derive(Clone, Copy)]
pub(crate) struct Arrival {
    /// The index of the socket that it came in on.
    pub(crate) socket: usize,
    pub(crate) from: SocketAddr,
    /// The address that it was sent to, if the socket listens on many.
    pub(crate) local: Option<IpAddr>,
}

#[derive(Default)]
pub(crate) struct Inbox {
    bytes: Vec<u8>,
    datagrams: Vec<(Arrival, Range<usize>)>,
}

impl Inbox {
    pub(crate) fn clear(&mut self) {
        self.bytes.clear();
        self.datagrams.clear();
    }

    /// Adds a datagram, or a train of them that the kernel has joined (UDP GRO).
    #[inline]
    pub(crate) fn push(&mut self, arrival: Arrival, bytes: &[u8], each_bytes: Option<usize>) {
        let (start, end) = (self.bytes.len(), self.bytes.len() + bytes.len());
        self.bytes.extend_from_slice(bytes);
        let step = each_bytes.unwrap_or(bytes.len()).max(1);
        let starts = (start..end.max(start + 1)).step_by(step);
        self.datagrams
            .extend(starts.map(|start| (arrival, start..end.min(start + step))));
    }

    /// The datagrams, in groups of at most `len`.
    pub(crate) fn groups(
        &self,
        len: usize,
    ) -> impl Iterator<Item = impl ExactSizeIterator<Item = (Arrival, &[u8])> + Clone> {
        let with_bytes =
            |(arrival, range): &(Arrival, Range<usize>)| (*arrival, &self.bytes[range.clone()]);
        self.datagrams
            .chunks(len)
            .map(move |group| group.iter().map(with_bytes))
    }
}
