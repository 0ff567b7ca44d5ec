//! Receives batches of datagrams on `io_uring`, or on `recvmmsg` where that is forbidden.

use std::os::fd::RawFd;
use std::time::Duration;

use super::inbox::Inbox;
use super::recvmmsg::Recvmmsg;
use super::uring::Uring;

/// Set this to anything to keep the sockets off `io_uring`.
const NO_URING: &str = "HASHROUTE_NO_IO_URING";

pub(crate) enum Receiver {
    Uring(Box<Uring>),
    Recvmmsg(Recvmmsg),
}

impl Receiver {
    /// For the calling thread. The descriptors must outlive it. Any of `wakers` ends a wait by
    /// becoming readable.
    pub(crate) fn new(sockets: &[RawFd], wakers: &[RawFd]) -> Self {
        if std::env::var_os(NO_URING).is_none() {
            match Uring::new(sockets, wakers) {
                Ok(uring) => return Self::Uring(Box::new(uring)),
                Err(error) => {
                    tracing::warn!(target: "cache_node::io", %error, "io_uring is not available, so sockets use recvmmsg");
                }
            }
        }
        Self::Recvmmsg(Recvmmsg::new(sockets, wakers))
    }

    /// Waits up to `timeout` for datagrams or a waker, and adds one batch to `inbox`.
    pub(crate) fn receive(&mut self, timeout: Duration, inbox: &mut Inbox) {
        match self {
            Self::Uring(uring) => uring.receive(timeout, inbox),
            Self::Recvmmsg(recvmmsg) => recvmmsg.receive(timeout, inbox),
        }
    }
}
