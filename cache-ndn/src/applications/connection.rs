//! One connection as other threads see it: who it is, and its bounded queue of packets to send.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Instant;

use ndn::link::Headers;
use ndn::management::dataset::{FaceStatus, Traffic};
use parking_lot::Mutex;
use router_common::tlv::kind::{DATA, INTEREST};
use tokio::sync::Notify;

use crate::congestion::Marker;
use crate::counters::{Counter, Counters, Outcome};
use crate::request::FaceId;

const MAX_QUEUED_BYTES: usize = 8 << 20;
const MAX_QUEUED_BYTES_OF_ALL: usize = 128 << 20;
/// Each may queue this much whatever the others hold, so one that reads is never shut out.
const RESERVED_BYTES: usize = 256 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct StreamFace {
    pub(crate) id: FaceId,
    pub(crate) is_local: bool,
}

#[derive(Default)]
struct Queue {
    frames: Vec<u8>,
    /// Those, and what the writer has taken and not yet written.
    unwritten: usize,
    marker: Marker,
    sent: Traffic,
}

pub(crate) struct Connection {
    pub(crate) face: StreamFace,
    uris: [String; 2],
    queue: Mutex<Queue>,
    has_frames: Notify,
    queued_of_all: Arc<AtomicUsize>,
    received: Mutex<Traffic>,
}

fn count(traffic: &mut Traffic, headers: &Headers, packet: &[u8]) {
    match packet.first().map(|&kind| kind.into()) {
        _ if headers.nack.is_some() => traffic.nacks += 1,
        Some(INTEREST) => traffic.interests += 1,
        Some(DATA) => traffic.data += 1,
        _ => {}
    }
    traffic.bytes += packet.len() as u64;
}

impl Connection {
    /// `uris` are of the other end, and of this one.
    pub(super) fn new(
        face: StreamFace,
        uris: [String; 2],
        queued_of_all: Arc<AtomicUsize>,
    ) -> Self {
        Self {
            face,
            uris,
            queue: Mutex::default(),
            has_frames: Notify::new(),
            queued_of_all,
            received: Mutex::default(),
        }
    }

    /// Queues a packet, and marks it if it is Data and the queue has stayed long.
    pub(crate) fn send(
        &self,
        counters: &Counters,
        mut headers: Headers,
        packet: &[u8],
        now: Instant,
    ) -> Outcome {
        let queue = &mut *self.queue.lock();
        let limit = if self.queued_of_all.load(Relaxed) < MAX_QUEUED_BYTES_OF_ALL {
            MAX_QUEUED_BYTES
        } else {
            RESERVED_BYTES
        };
        if queue.unwritten + packet.len() > limit {
            return Err(Counter::SendQueueFull);
        }
        if packet.first() == Some(&(DATA as u8))
            && headers.has_room_beside(packet)
            && queue.marker.should_mark(queue.unwritten, now)
        {
            headers.congestion_mark = true;
            counters.count(Counter::CongestionMarks);
        }
        let start = queue.frames.len();
        headers.put_head(&mut queue.frames, packet.len());
        queue.frames.extend_from_slice(packet);
        let added = queue.frames.len() - start;
        queue.unwritten += added;
        self.queued_of_all.fetch_add(added, Relaxed);
        count(&mut queue.sent, &headers, packet);
        if start == 0 {
            self.has_frames.notify_one();
        }
        Ok(())
    }

    /// Waits for frames, and takes them all. They count as queued until [`Self::note_written`].
    pub(crate) async fn next_frames(&self) -> Vec<u8> {
        self.has_frames.notified().await;
        std::mem::take(&mut self.queue.lock().frames)
    }

    pub(crate) fn note_written(&self, bytes: usize) {
        self.queue.lock().unwritten -= bytes;
        self.queued_of_all.fetch_sub(bytes, Relaxed);
    }

    pub(crate) fn note_received(&self, headers: &Headers, packet: &[u8]) {
        count(&mut self.received.lock(), headers, packet);
    }

    pub(crate) fn status(&self) -> FaceStatus {
        let [uri, local_uri] = self.uris.clone();
        FaceStatus {
            id: self.face.id,
            uri,
            local_uri,
            is_local: self.face.is_local,
            is_permanent: false,
            received: *self.received.lock(),
            sent: self.queue.lock().sent,
        }
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        (self.queued_of_all).fetch_sub(self.queue.get_mut().unwritten, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn those_that_do_not_read_leave_room_for_one_that_does() {
        let (all, counters, now) = (Arc::default(), Counters::default(), Instant::now());
        let face = StreamFace {
            id: 1,
            is_local: true,
        };
        let filled = |_| {
            let connection = Connection::new(face, Default::default(), Arc::clone(&all));
            let send = || connection.send(&counters, Headers::default(), &[6; 8192], now);
            let packets = (0..2000).take_while(|_| send().is_ok()).count();
            (packets * 8192, connection)
        };
        let (taken, stuck): (Vec<_>, Vec<_>) = (0..18).map(filled).unzip();
        assert_eq!(taken[..16], [MAX_QUEUED_BYTES; 16]);
        assert_eq!(taken[16..], [RESERVED_BYTES; 2]);
        drop(stuck);
        assert_eq!(all.load(Relaxed), 0);
    }
}
