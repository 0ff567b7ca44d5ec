//! The datagrams that one batch of work wants sent. Stored Data is not copied. They leave by
//! `sendmmsg`, which costs less than a ring entry for each.

use std::net::{IpAddr, SocketAddr};
use std::ops::Range;
use std::os::fd::RawFd;

use cache_store::Entry;

use super::message::MessageBuffers;

/// Fits every path's MTU, so the kernel will agree to cut a train of datagrams at this size.
const MAX_SEGMENT_BYTES: usize = 1232;
const MAX_SEGMENTS: usize = 48;
/// How many messages back to look for a train to join.
const TRAIN_SEARCH: usize = 4;
/// A refusal may be about one client only, so it does not stop trains for good.
const TRAIN_PAUSE: u32 = 1024;
const END: usize = usize::MAX;

/// Where a datagram goes, and how.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Target {
    pub(crate) socket: RawFd,
    pub(crate) to: SocketAddr,
    /// The address to send from, if the socket listens on many.
    pub(crate) source: Option<IpAddr>,
    /// Whether equal datagrams may cross the stack as one train (UDP GSO). Only for clients: a
    /// router's XDP program could be shown the train uncut.
    pub(crate) may_join: bool,
}

impl Target {
    pub(crate) fn new(socket: RawFd, to: SocketAddr) -> Self {
        Self {
            socket,
            to,
            source: None,
            may_join: false,
        }
    }
}

struct Datagram {
    head: Range<usize>,
    body: Option<Entry>,
    next_in_train: usize,
}

/// One call's worth: a datagram, or a train of equal ones.
struct Train {
    target: Target,
    first: usize,
    last: usize,
    count: usize,
    each_bytes: usize,
}

#[derive(Default)]
pub(crate) struct Outbox {
    heads: Vec<u8>,
    datagrams: Vec<Datagram>,
    messages: Vec<Train>,
    /// The flushes still to pass before trains are tried again.
    train_pause: u32,
    /// Those of the last flush, one for each message.
    sockets: Vec<RawFd>,
    // Kept between flushes only for their room.
    parts: Vec<libc::iovec>,
    message_buffers: Vec<MessageBuffers>,
    headers: Vec<libc::mmsghdr>,
    refused: Vec<(usize, i32)>,
}

impl Outbox {
    /// Queues a datagram of what `write` appends, then the value of `body`.
    #[inline]
    pub(crate) fn push(
        &mut self,
        target: Target,
        write: impl FnOnce(&mut Vec<u8>),
        body: Option<Entry>,
    ) {
        let start = self.heads.len();
        write(&mut self.heads);
        let head = start..self.heads.len();
        let each_bytes = head.len() + body.as_ref().map_or(0, |body| body.as_ref().len());
        let index = self.datagrams.len();
        self.datagrams.push(Datagram {
            head,
            body,
            next_in_train: END,
        });
        let may_join = target.may_join && each_bytes <= MAX_SEGMENT_BYTES && self.train_pause == 0;
        let fits = |train: &&mut Train| {
            train.each_bytes == each_bytes && train.target == target && train.count < MAX_SEGMENTS
        };
        if let Some(train) = self
            .messages
            .iter_mut()
            .rev()
            .take(if may_join { TRAIN_SEARCH } else { 0 })
            .find(fits)
        {
            self.datagrams[train.last].next_in_train = index;
            (train.last, train.count) = (index, train.count + 1);
        } else {
            self.messages.push(Train {
                target,
                first: index,
                last: index,
                count: 1,
                each_bytes,
            });
        }
    }

    /// Queues a datagram of these parts.
    pub(crate) fn push_parts(&mut self, target: Target, parts: &[&[u8]]) {
        self.push(
            target,
            |out| parts.iter().for_each(|part| out.extend_from_slice(part)),
            None,
        );
    }

    /// Sends everything, and gives the number of datagrams that the kernel refused.
    pub(crate) fn flush(&mut self) -> u64 {
        self.train_pause = self.train_pause.saturating_sub(1);
        let mut lost = 0;
        while !self.messages.is_empty() {
            self.lay_out();
            send(&self.sockets, &mut self.headers, &mut self.refused);
            let tried = self.messages.len();
            while let Some((index, errno)) = self.refused.pop() {
                let count = self.messages[index].count;
                if count > 1 && [libc::EIO, libc::EINVAL, libc::EMSGSIZE].contains(&errno) {
                    self.train_pause = TRAIN_PAUSE;
                    self.uncouple(index);
                } else {
                    lost += count as u64;
                }
            }
            self.messages.drain(..tried);
        }
        self.heads.clear();
        self.datagrams.clear();
        lost
    }

    /// The most bytes that wait in the kernel on any socket of the last flush.
    pub(crate) fn longest_queue(&mut self) -> usize {
        self.sockets.sort_unstable();
        self.sockets.dedup();
        let queued = |&socket| {
            let mut bytes: libc::c_int = 0;
            // SAFETY: the request writes one int, or fails and leaves it 0.
            unsafe { libc::ioctl(socket, libc::TIOCOUTQ, &raw mut bytes) };
            bytes as usize
        };
        self.sockets.iter().map(queued).max().unwrap_or(0)
    }

    /// Call this when some may have been closed.
    pub(crate) fn forget_sockets(&mut self) {
        self.sockets.clear();
    }

    /// Queues each datagram of a train that the device cannot cut as a message of its own.
    fn uncouple(&mut self, train: usize) {
        let mut index = self.messages[train].first;
        while index != END {
            self.messages.push(Train {
                first: index,
                last: index,
                count: 1,
                ..self.messages[train]
            });
            index = std::mem::replace(&mut self.datagrams[index].next_in_train, END);
        }
    }

    fn lay_out(&mut self) {
        self.parts.clear();
        self.message_buffers.clear();
        self.sockets.clear();
        self.headers.clear();
        // The headers point into these two, so they must not grow below.
        self.parts.reserve(2 * self.datagrams.len());
        self.message_buffers
            .resize(self.messages.len(), MessageBuffers::EMPTY);
        for (message, buffers) in self.messages.iter().zip(&mut self.message_buffers) {
            let first_part = self.parts.len();
            let mut index = message.first;
            while let Some(datagram) = self.datagrams.get(index) {
                let body = datagram.body.as_ref().map_or(&[][..], AsRef::as_ref);
                for part in [&self.heads[datagram.head.clone()], body]
                    .into_iter()
                    .filter(|part| !part.is_empty())
                {
                    self.parts.push(libc::iovec {
                        iov_base: part.as_ptr().cast_mut().cast(),
                        iov_len: part.len(),
                    });
                }
                index = datagram.next_in_train;
            }
            let name_len = buffers.set_name(message.target.to);
            let control_len = buffers.set_control(
                message.target.source,
                (message.count > 1).then_some(message.each_bytes as u16),
            );
            self.headers
                .push(buffers.header(name_len, control_len, &mut self.parts[first_part..]));
            self.sockets.push(message.target.socket);
        }
    }
}

/// Lists the index and errno of each message that is refused.
fn send(sockets: &[RawFd], headers: &mut [libc::mmsghdr], refused: &mut Vec<(usize, i32)>) {
    let mut at = 0;
    while let Some(&socket) = sockets.get(at) {
        let run = sockets[at..]
            .iter()
            .take_while(|&&other| other == socket)
            .count();
        // SAFETY: the headers point at live buffers, and there are `run` of them from `at`.
        let sent = unsafe {
            libc::sendmmsg(
                socket,
                headers[at..].as_mut_ptr(),
                run as _,
                libc::MSG_DONTWAIT as _,
            )
        };
        if sent <= 0 {
            refused.push((at, nix::errno::Errno::last_raw()));
        }
        at += sent.max(1) as usize;
    }
}

#[cfg(test)]
mod tests {
    use std::net::{SocketAddr, UdpSocket};
    use std::os::fd::AsRawFd;

    use super::{Outbox, TRAIN_PAUSE, Target};

    #[test]
    fn a_client_that_cannot_be_sent_to_stops_trains_only_for_a_while() {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        let own = socket.local_addr().unwrap();
        let mut outbox = Outbox::default();
        // The messages that two datagrams make, and how many of the two are lost.
        let mut send_two = |to| {
            let target = Target {
                may_join: true,
                ..Target::new(socket.as_raw_fd(), to)
            };
            (0..2).for_each(|_| outbox.push_parts(target, &[b"data"]));
            (outbox.messages.len(), outbox.flush())
        };
        assert_eq!(send_two(SocketAddr::new(own.ip(), 0)), (1, 2));
        for _ in 0..TRAIN_PAUSE {
            assert_eq!(send_two(own), (2, 0));
        }
        assert_eq!(send_two(own), (1, 0));
    }
}
