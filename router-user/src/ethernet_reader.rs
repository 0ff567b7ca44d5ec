//! The slow path's thread for plain Ethernet, which runs while `ndn_ethernet` is on.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{self, JoinHandle};

use anyhow::Result;
use datapath::Network;
use nix::sys::socket::MultiHeaders;

use crate::ethernet::EthernetSocket;
use crate::outbox::{BATCH, DATAGRAM_BYTES};
use crate::slow_path::{Outboxes, SlowPath};

/// Dropping it ends the thread and closes the socket.
pub(crate) struct EthernetReader {
    pub(crate) socket: Arc<EthernetSocket>,
    slow_path: Arc<SlowPath>,
    stopped: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

impl EthernetReader {
    /// Opens the socket, and gives it to the slow path for replies.
    pub(crate) fn start(
        slow_path: &Arc<SlowPath>,
        network: &Network,
        interface: &str,
    ) -> Result<Self> {
        let mut reader = Self {
            socket: Arc::new(EthernetSocket::open()?),
            slow_path: slow_path.clone(),
            stopped: Arc::default(),
            thread: None,
        };
        reader.socket.follow(network, interface)?;
        *slow_path.ethernet.write() = Some(reader.socket.clone());
        let (slow_path, socket) = (slow_path.clone(), reader.socket.clone());
        let (builder, stopped) = (thread::Builder::new(), reader.stopped.clone());
        let work = move || run(&slow_path, &socket, &stopped);
        reader.thread = Some(builder.name("ethernet".to_owned()).spawn(work)?);
        Ok(reader)
    }
}

impl Drop for EthernetReader {
    fn drop(&mut self) {
        *self.slow_path.ethernet.write() = None;
        self.stopped.store(true, Relaxed);
        self.thread.take().map(JoinHandle::join);
    }
}

fn run(slow_path: &SlowPath, socket: &EthernetSocket, stopped: &AtomicBool) {
    let mut memory = vec![0; BATCH * DATAGRAM_BYTES];
    let mut incoming = MultiHeaders::preallocate(BATCH, None);
    let mut outgoing = MultiHeaders::preallocate(BATCH, None);
    let mut outbox = Outboxes::default();
    while !stopped.load(Relaxed) {
        // Taken after the wait, in which it may have changed.
        let mut steering = None;
        socket.receive(&mut memory, &mut incoming, |link, frame| {
            let steering = steering.get_or_insert_with(|| slow_path.steering.lock().clone());
            let handle = |link| slow_path.handle_frame(steering, link, frame, &mut outbox);
            slow_path.count(link.and_then(handle));
        });
        slow_path.flush(&mut outbox, &mut outgoing);
    }
}
