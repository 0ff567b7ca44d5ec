//! How other threads give a shard work.

use std::net::SocketAddr;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use cache_policy::strategy::{Member, Next, Note};
use cache_store::Entry;
use nix::sys::eventfd::{EfdFlags, EventFd};
use parking_lot::Mutex;
use router_common::audit::Audit;
use router_common::header::Header;

use super::asker::Asker;
use crate::io::Arrival;

const MAX_LETTERS: usize = 8192;

/// How far a request has come.
pub(super) enum Stage {
    /// The disk has answered a look-up by exact name, or else by prefix.
    Read {
        by_prefix: bool,
        entry: Option<Entry>,
    },
    /// The store does not have it.
    Missed,
    /// The strategy has chosen its next stop.
    Routed(Next),
}

/// An audit on its way round the shards. Each adds its count after the batch in hand, so a shard
/// that is held up delays the receipt and does not make its requests look lost.
pub(super) struct Tour {
    pub(super) router: usize,
    pub(super) front: SocketAddr,
    pub(super) header: Header,
    pub(super) audit: Audit,
    pub(super) arrived: u64,
    pub(super) shards_seen: usize,
}

pub(super) enum Letter {
    Request {
        interest: Vec<u8>,
        asker: Asker,
        stage: Stage,
    },
    /// A member's message that came in a train whose first datagram was another shard's.
    Datagram(Arrival, Vec<u8>),
    /// The disk has read an object that is to go to another node.
    Shipment {
        to: Member,
        hash: u64,
        note: Note,
        entry: Entry,
    },
    Audit(Box<Tour>),
    /// Send this member an echo through `AF_XDP`.
    TestLane(SocketAddr),
}

pub(super) struct Mailbox {
    letters: Mutex<Vec<Letter>>,
    rung: AtomicBool,
    bell: EventFd,
}

impl Mailbox {
    pub(super) fn new() -> nix::Result<Self> {
        let bell = EventFd::from_flags(EfdFlags::EFD_NONBLOCK | EfdFlags::EFD_CLOEXEC)?;
        Ok(Self {
            letters: Mutex::default(),
            rung: AtomicBool::new(false),
            bell,
        })
    }

    pub(super) fn bell(&self) -> RawFd {
        self.bell.as_raw_fd()
    }

    /// Queues a letter, unless the box is full.
    pub(super) fn post(&self, letter: Letter) -> bool {
        let mut letters = self.letters.lock();
        let has_room = letters.len() < MAX_LETTERS;
        if has_room {
            letters.push(letter);
        }
        // Under the lock, so that the bell is never cleared between the flag and the ring.
        if !self.rung.swap(true, SeqCst) {
            self.wake();
        }
        has_room
    }

    pub(super) fn wake(&self) {
        // It fails only if the count is at its greatest, and then the shard is awake anyway.
        let _ = self.bell.write(1);
    }

    /// Swaps the letters with `emptied`, whose room is used again.
    pub(super) fn collect(&self, emptied: &mut Vec<Letter>) {
        if self.rung.load(SeqCst) {
            let mut letters = self.letters.lock();
            self.rung.store(false, SeqCst);
            let _ = self.bell.read();
            std::mem::swap(&mut *letters, emptied);
        }
    }
}
