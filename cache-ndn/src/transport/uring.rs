//! Datagram batches through `io_uring`: multishot receives into a ring of buffers.

use std::io;
use std::os::fd::RawFd;
use std::sync::atomic::{AtomicU16, Ordering::Release};
use std::time::Duration;

use io_uring::types::{BufRingEntry, Fd, RecvMsgOut, SubmitArgs, Timespec};
use io_uring::{EnterFlags, IoUring, cqueue, opcode};
use memmap2::MmapMut;

use super::inbox::Inbox;
use super::message::{CONTROL_BYTES, DATAGRAM_BYTES, NAME_BYTES, empty_header, take};

/// Also the most messages in one batch.
const BUFFERS: u16 = 128;
/// The kernel writes its own 16-byte header, the sender and control messages before the payload.
const BUFFER_BYTES: usize = (16 + NAME_BYTES + CONTROL_BYTES + DATAGRAM_BYTES).next_multiple_of(64);
const GROUP: u16 = 0;
/// Room for a request on each socket and waker.
const DEPTH: u32 = 512;

pub(crate) struct Uring {
    // First, so that the kernel lets go of the buffers before they are unmapped.
    receives: IoUring,
    buffers: Buffers,
    layout: Box<libc::msghdr>,
    /// The sockets, then the wakers.
    watched: Vec<RawFd>,
    sockets: usize,
    /// Indexes into `watched` whose multishot request has ended.
    unarmed: Vec<usize>,
}

struct Buffers {
    ring: MmapMut,
    memory: MmapMut,
    tail: u16,
}

impl Buffers {
    fn entries(&mut self) -> *mut BufRingEntry {
        self.ring.as_mut_ptr().cast()
    }

    fn give_back(&mut self, id: u16) {
        // SAFETY: the ring has BUFFERS entries, and the kernel reads none past the published tail.
        let entry = unsafe { &mut *self.entries().add(usize::from(self.tail % BUFFERS)) };
        entry.set_addr(self.memory[usize::from(id) * BUFFER_BYTES..].as_mut_ptr() as u64);
        entry.set_len(BUFFER_BYTES as u32);
        entry.set_bid(id);
        self.tail = self.tail.wrapping_add(1);
    }

    fn publish(&mut self) {
        // SAFETY: the tail is an aligned u16 within the ring, which only this thread writes.
        unsafe { AtomicU16::from_ptr(BufRingEntry::tail(self.entries()).cast_mut()) }
            .store(self.tail, Release);
    }
}

impl Uring {
    pub(super) fn new(sockets: &[RawFd], wakers: &[RawFd]) -> io::Result<Self> {
        // These flags need Linux 6.1, which also has every operation used here.
        let mut buffers = Buffers {
            ring: MmapMut::map_anon(usize::from(BUFFERS) * size_of::<BufRingEntry>())?,
            memory: MmapMut::map_anon(usize::from(BUFFERS) * BUFFER_BYTES)?,
            tail: 0,
        };
        let receives = IoUring::builder()
            .setup_single_issuer()
            .setup_defer_taskrun()
            .setup_submit_all()
            .build(DEPTH)?;
        // SAFETY: the buffers stay mapped until after the ring is dropped.
        unsafe {
            receives.submitter().register_buf_ring_with_flags(
                buffers.entries() as u64,
                BUFFERS,
                GROUP,
                0,
            )?;
        };
        (0..BUFFERS).for_each(|id| buffers.give_back(id));
        buffers.publish();
        let mut layout = Box::new(empty_header());
        layout.msg_namelen = NAME_BYTES as _;
        layout.msg_controllen = CONTROL_BYTES as _;
        let watched = [sockets, wakers].concat();
        let unarmed = (0..watched.len()).collect();
        Ok(Self {
            receives,
            buffers,
            layout,
            watched,
            sockets: sockets.len(),
            unarmed,
        })
    }

    fn arm(&mut self) {
        // In the order that they ran dry, so that a flooded socket cannot keep all the buffers.
        self.unarmed.reverse();
        for index in self.unarmed.drain(..) {
            let fd = Fd(self.watched[index]);
            let request = if index >= self.sockets {
                opcode::PollAdd::new(fd, libc::POLLIN as u32)
                    .multi(true)
                    .build()
            } else {
                opcode::RecvMsgMulti::new(fd, &raw const *self.layout, GROUP).build()
            };
            // SAFETY: the layout is boxed and outlives the ring.
            unsafe {
                self.receives
                    .submission()
                    .push(&request.user_data(index as u64))
            }
            .expect("the queue is longer than the list");
        }
    }

    pub(super) fn receive(&mut self, timeout: Duration, inbox: &mut Inbox) {
        self.arm();
        let timeout = Timespec::from(timeout);
        let args = SubmitArgs::new().timespec(&timeout);
        // Or else an idle node looks as if it waited for a disk.
        let mut flags = EnterFlags::empty();
        flags.set(
            EnterFlags::NO_IOWAIT,
            self.receives.params().is_feature_no_iowait(),
        );
        // A time-out or a signal just means an empty batch.
        let _ = self
            .receives
            .submitter()
            .submit_with_args_and_flags(1, &args, flags);
        for completion in self.receives.completion() {
            let socket = completion.user_data() as usize;
            if !cqueue::more(completion.flags()) {
                self.unarmed.push(socket);
            }
            let Some(id) = cqueue::buffer_select(completion.flags()) else {
                continue;
            };
            let filled = &self.buffers.memory[usize::from(id) * BUFFER_BYTES..]
                [..completion.result().max(0) as usize];
            if let Ok(message) = RecvMsgOut::parse(filled, &self.layout) {
                take(
                    inbox,
                    socket,
                    message.name_data(),
                    message.control_data(),
                    message.payload_data(),
                );
            }
            self.buffers.give_back(id);
        }
        self.buffers.publish();
    }
}
