//! Batched datagram I/O for one shard. It receives on `io_uring`, or on `recvmmsg` where that is
//! forbidden. It sends with `sendmmsg`, which costs less than a ring entry for each datagram.

mod inbox;
mod message;
mod outbox;
mod plain;
mod uring;

use std::os::fd::RawFd;
use std::time::Duration;

pub(crate) use inbox::{Arrival, Inbox};
pub(crate) use outbox::{Outbox, Target};

/// Room for the longest train of datagrams. Only what is used is ever touched.
const DATAGRAM_BYTES: usize = (1 << 16) + 64;
/// Set this to anything to keep the sockets off `io_uring`.
const NO_URING: &str = "HASHROUTE_NO_IO_URING";

pub(crate) enum Io {
    Uring(Box<uring::Uring>),
    Plain(plain::Plain),
}

impl Io {
    /// For the calling thread. The descriptors must outlive it; any of `bells` ends a wait.
    pub(crate) fn new(sockets: &[RawFd], bells: &[RawFd]) -> Self {
        if std::env::var_os(NO_URING).is_none() {
            match uring::Uring::new(sockets, bells) {
                Ok(uring) => return Self::Uring(Box::new(uring)),
                Err(error) => {
                    tracing::warn!(%error, "io_uring is not available, so sockets use recvmmsg");
                }
            }
        }
        Self::Plain(plain::Plain::new(sockets, bells))
    }

    /// Waits up to `timeout` for datagrams or a bell, and adds one batch to `inbox`.
    pub(crate) fn receive(&mut self, timeout: Duration, inbox: &mut Inbox) {
        match self {
            Self::Uring(uring) => uring.receive(timeout, inbox),
            Self::Plain(plain) => plain.receive(timeout, inbox),
        }
    }
}
