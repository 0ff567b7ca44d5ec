//! How other threads give a shard work.

use std::net::SocketAddr;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use nix::sys::eventfd::{EfdFlags, EventFd};
use parking_lot::Mutex;
use router_common::audit::Audit;

use crate::applications::StreamPacket;
use crate::face::AnyFace;
use crate::face::steered::SteeredFace;
use crate::forwarder::Task;
use crate::transport::Arrival;

const MAX_MESSAGES: usize = 8192;

/// An audit on its way round the shards. Each adds its count after the batch in hand, so a shard
/// that is held up delays the receipt and does not make its requests look lost.
pub(crate) struct OpenAudit {
    /// The router's place in the file.
    pub(crate) router: usize,
    /// The router, and the client that its header names for an echo.
    pub(crate) face: SteeredFace,
    pub(crate) audit: Audit,
    pub(crate) arrived: u64,
    pub(crate) shards_seen: usize,
}

pub(crate) enum Message {
    Task(Task<AnyFace>),
    /// A member's datagram that came in a train whose first was another shard's.
    Datagram(Arrival, Vec<u8>),
    Stream(Arc<StreamPacket>),
    Audit(Box<OpenAudit>),
    /// Send this member an echo through `AF_XDP`.
    TestXsk(SocketAddr),
}

pub(crate) struct Mailbox {
    messages: Mutex<Vec<Message>>,
    is_woken: AtomicBool,
    waker: EventFd,
}

impl Mailbox {
    pub(crate) fn new() -> nix::Result<Self> {
        let waker = EventFd::from_flags(EfdFlags::EFD_NONBLOCK | EfdFlags::EFD_CLOEXEC)?;
        Ok(Self {
            messages: Mutex::default(),
            is_woken: AtomicBool::new(false),
            waker,
        })
    }

    pub(crate) fn waker(&self) -> RawFd {
        self.waker.as_raw_fd()
    }

    /// Queues a message, unless the box is full.
    pub(crate) fn post(&self, message: Message) -> bool {
        let mut messages = self.messages.lock();
        let has_room = messages.len() < MAX_MESSAGES;
        if has_room {
            messages.push(message);
        }
        // Under the lock, so that the waker is never cleared between the flag and the write.
        if !self.is_woken.swap(true, SeqCst) {
            self.wake();
        }
        has_room
    }

    pub(crate) fn wake(&self) {
        // It fails only if the count is at its greatest, and then the shard is awake anyway.
        let _ = self.waker.write(1);
    }

    /// Swaps the messages with `emptied`, whose room is used again.
    pub(crate) fn collect(&self, emptied: &mut Vec<Message>) {
        if self.is_woken.load(SeqCst) {
            let mut messages = self.messages.lock();
            self.is_woken.store(false, SeqCst);
            let _ = self.waker.read();
            std::mem::swap(&mut *messages, emptied);
        }
    }
}
