//! Puts link fragments back together, in bounded memory.

use std::collections::{HashMap, VecDeque};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use crate::MAX_PACKET_BYTES;
use crate::link::{Fragment, Headers, LpPacket};

const MAX_FRAGMENTS: u64 = 64;
const MAX_UNFINISHED: usize = 1024;
const LIFETIME: Duration = Duration::from_millis(500);

/// A fragment that cannot belong to a valid packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("impossible link fragment")]
pub struct ReassemblyError;

type Key = (SocketAddr, u64);

struct Unfinished {
    started: Instant,
    headers: Headers,
    fragments: Vec<Vec<u8>>,
}

/// Holds up to 1,024 unfinished packets of up to 64 fragments, for half a second each. When it is
/// full the oldest gives way, so a flood cannot shut others out.
pub struct Reassembler {
    max_unfinished: usize,
    unfinished: HashMap<Key, Unfinished>,
    by_age: VecDeque<(Instant, Key)>,
}

impl Default for Reassembler {
    fn default() -> Self {
        Self::holding(MAX_UNFINISHED)
    }
}

impl Reassembler {
    /// One that holds this many unfinished packets.
    pub fn holding(max_unfinished: usize) -> Self {
        Self {
            max_unfinished,
            unfinished: HashMap::new(),
            by_age: VecDeque::new(),
        }
    }

    /// Adds a fragment. Gives the whole packet, as an unfragmented datagram, once it is complete.
    pub fn add(
        &mut self,
        from: SocketAddr,
        lp_packet: &LpPacket<'_>,
        now: Instant,
    ) -> Result<Option<Vec<u8>>, ReassemblyError> {
        let Some(Fragment {
            sequence: Some(sequence),
            index,
            count,
        }) = lp_packet.fragment
        else {
            return Err(ReassemblyError);
        };
        if count > MAX_FRAGMENTS || index >= count || lp_packet.payload.is_empty() {
            return Err(ReassemblyError);
        }
        // NFD starts each face's numbers at 2^64 - 1.
        let key = (from, sequence.wrapping_sub(index));
        self.make_room(now);
        let packet = self.unfinished.entry(key).or_insert_with(|| {
            self.by_age.push_back((now, key));
            Unfinished {
                started: now,
                headers: Headers::default(),
                fragments: vec![Vec::new(); count as usize],
            }
        });
        if packet.fragments.len() as u64 != count {
            return Err(ReassemblyError);
        }
        // NFD marks whichever fragment meets the queue.
        let is_marked = packet.headers.congestion_mark || lp_packet.headers.congestion_mark;
        if index == 0 {
            packet.headers = lp_packet.headers;
        }
        packet.headers.congestion_mark = is_marked;
        packet.fragments[index as usize] = lp_packet.payload.to_vec();
        if packet.fragments.iter().map(Vec::len).sum::<usize>() > MAX_PACKET_BYTES {
            self.unfinished.remove(&key);
            return Err(ReassemblyError);
        }
        if packet.fragments.iter().any(Vec::is_empty) {
            return Ok(None);
        }
        Ok(self
            .unfinished
            .remove(&key)
            .map(|packet| packet.headers.frame(&packet.fragments.concat())))
    }

    /// The number of unfinished packets held.
    pub fn unfinished(&self) -> usize {
        self.unfinished.len()
    }

    fn make_room(&mut self, now: Instant) {
        while let Some(&(started, key)) = self.by_age.front() {
            if self.by_age.len() < self.max_unfinished && now < started + LIFETIME {
                break;
            }
            self.by_age.pop_front();
            if self
                .unfinished
                .get(&key)
                .is_some_and(|packet| packet.started == started)
            {
                self.unfinished.remove(&key);
            }
        }
    }
}
