//! A body on its way in, which any number of clients read as it arrives.
//!
//! Only its newest slices stay in memory. A reader that falls behind them goes on from the store,
//! and where that cannot be counted on, the fetch waits for it a little.

use std::collections::{HashMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use slab::Slab;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout};

use crate::meta::Slices;

/// The whole slices that stay in memory.
const WINDOW_SLICES: usize = 6;
/// How many slices the fetch may be ahead of its fastest reader.
const SLICES_AHEAD: u64 = 4;
/// How many slices short of what a reader wants a fetch may be, for that reader to wait for it.
const SLICES_TO_JOIN: u64 = 8;
/// How long, in all, a slow reader may hold up faster ones before it is left to fetch for itself.
const PATIENCE: Duration = Duration::from_secs(1);

pub(crate) struct ArrivingBody {
    pub(crate) slices: Slices,
    /// The bytes that were asked for. It ends at `u64::MAX` if the length is unknown.
    pub(crate) asked: Range<u64>,
    pub(crate) is_from_member: bool,
    state: Mutex<State>,
    arrived: Notify,
    consumed: Notify,
}

#[derive(Default)]
struct State {
    /// Whole slices, oldest first, each with its offset and whether the store took it.
    window: VecDeque<(u64, Bytes, bool)>,
    /// What has come of the next slice.
    tail: Vec<u8>,
    tail_at: u64,
    /// Readers see nothing from here on.
    visible: u64,
    /// Whether all came, once it has ended.
    outcome: Option<bool>,
    /// Where each reader is, unless the fetch no longer waits for it.
    readers: Slab<Option<u64>>,
}

/// What a reader finds at its place.
pub(crate) enum Reading {
    Bytes(Bytes),
    /// The body ends here.
    End,
    /// The fetch has passed that place.
    Gone,
    /// It broke off before that place.
    Broken,
}

/// How a fetch treats its readers.
pub(crate) struct Pace {
    /// How far the slowest may fall behind, while the store takes the slices.
    max_lag: u64,
    /// How long all may stand still, if they can fetch the rest for themselves.
    timeout: Option<Duration>,
    /// How long the slowest has held up the others.
    held_up: Duration,
}

impl Pace {
    pub(crate) fn new(max_lag: u64, timeout: Option<Duration>) -> Self {
        Self {
            max_lag,
            timeout,
            held_up: Duration::ZERO,
        }
    }
}

impl ArrivingBody {
    pub(crate) fn new(slices: Slices, asked: Range<u64>, is_from_member: bool) -> Arc<Self> {
        Arc::new(Self {
            slices,
            state: Mutex::new(State {
                tail_at: asked.start,
                visible: asked.start,
                ..State::default()
            }),
            asked,
            is_from_member,
            arrived: Notify::new(),
            consumed: Notify::new(),
        })
    }

    /// Starts reading at `offset`.
    pub(crate) fn cursor(self: &Arc<Self>, offset: u64) -> Cursor {
        let slot = self.state.lock().readers.insert(Some(offset));
        self.consumed.notify_one();
        Cursor {
            body: self.clone(),
            slot,
        }
    }

    /// Whether the byte at `offset` is in memory, or still to come.
    pub(crate) fn has_or_awaits(&self, offset: u64) -> bool {
        let state = self.state.lock();
        offset >= state.oldest() && self.asked.contains(&offset) && state.outcome != Some(false)
    }

    /// Whether the byte at `offset` is in memory, or soon to come.
    pub(crate) fn is_near(&self, offset: u64) -> bool {
        let reach = self.state.lock().visible + SLICES_TO_JOIN * self.slices.len;
        offset < reach && self.has_or_awaits(offset)
    }

    /// Adds bytes, which must not reach past the slice. No reader sees them before [`Self::reveal`].
    pub(crate) fn append(&self, bytes: &[u8]) {
        let tail = &mut self.state.lock().tail;
        if tail.capacity() - tail.len() < bytes.len() {
            let room = (self.asked.end - self.asked.start).min(self.slices.len) as usize;
            tail.reserve_exact(room.saturating_sub(tail.len()));
        }
        tail.extend_from_slice(bytes);
    }

    /// Ends the present slice, and gives its offset and its bytes.
    pub(crate) fn seal(&self) -> (u64, Bytes) {
        let mut state = self.state.lock();
        let (offset, slice) = (state.tail_at, Bytes::from(std::mem::take(&mut state.tail)));
        state.tail_at += slice.len() as u64;
        state.window.push_back((offset, slice.clone(), false));
        (offset, slice)
    }

    /// The store has taken the newest slice.
    pub(crate) fn note_stored(&self) {
        if let Some((.., is_stored)) = self.state.lock().window.back_mut() {
            *is_stored = true;
        }
    }

    pub(crate) fn reveal(&self) {
        let mut state = self.state.lock();
        state.visible = state.tail_at + state.tail.len() as u64;
        drop(state);
        self.arrived.notify_waiters();
    }

    /// Tells the readers that nothing more will come. Only the first call counts.
    pub(crate) fn end(&self, is_whole: bool) {
        self.state.lock().outcome.get_or_insert(is_whole);
        self.arrived.notify_waiters();
    }

    pub(crate) fn has_readers(&self) -> bool {
        self.state.lock().positions().next().is_some()
    }

    /// Ends when a reader has come, gone or moved on. Only the writer may wait for this.
    pub(crate) async fn readers_changed(&self) {
        self.consumed.notified().await;
    }

    /// Waits until more is wanted and there is room for it, or until nobody is reading.
    pub(crate) async fn wait_for_readers(&self, pace: &mut Pace) {
        loop {
            let (wants_more, has_room) = {
                let mut state = self.state.lock();
                let has_room = state.trim(pace.max_lag);
                let Some(&fastest) = state.positions().max() else {
                    return;
                };
                let goal = fastest.saturating_add(SLICES_AHEAD * self.slices.len);
                (state.visible < goal, has_room)
            };
            let limit = match (wants_more, has_room) {
                (true, true) => return,
                (true, false) => PATIENCE.saturating_sub(pace.held_up),
                (false, _) => pace.timeout.unwrap_or(Duration::MAX),
            };
            let start = Instant::now();
            if timeout(limit, self.readers_changed()).await.is_err() {
                self.state.lock().leave_slowest();
                pace.held_up = Duration::ZERO;
            } else if wants_more {
                pace.held_up += start.elapsed();
            }
        }
    }
}

impl State {
    fn oldest(&self) -> u64 {
        self.window.front().map_or(self.tail_at, |slice| slice.0)
    }

    fn positions(&self) -> impl Iterator<Item = &u64> {
        self.readers.iter().filter_map(|(_, at)| at.as_ref())
    }

    /// Drops the old slices that no reader depends on. Says whether the window is within its bound.
    fn trim(&mut self, max_lag: u64) -> bool {
        let slowest = self.positions().min().copied().unwrap_or(u64::MAX);
        while self.window.len() > WINDOW_SLICES {
            let (offset, slice, is_stored) = &self.window[0];
            let lag = (offset + slice.len() as u64).saturating_sub(slowest);
            if lag > if *is_stored { max_lag } else { 0 } {
                return false;
            }
            self.window.pop_front();
        }
        true
    }

    fn leave_slowest(&mut self) {
        let slowest = self.positions().min().copied();
        for (_, at) in self.readers.iter_mut().filter(|(_, at)| **at == slowest) {
            *at = None;
        }
    }

    fn read(&self, offset: u64) -> Option<Reading> {
        if offset < self.oldest() {
            return Some(Reading::Gone);
        }
        if offset >= self.visible {
            return Some(if self.outcome? {
                Reading::End
            } else {
                Reading::Broken
            });
        }
        let visible_in = |start: u64, len: usize| {
            (offset - start) as usize..len.min((self.visible - start) as usize)
        };
        Some(Reading::Bytes(if offset >= self.tail_at {
            Bytes::copy_from_slice(&self.tail[visible_in(self.tail_at, self.tail.len())])
        } else {
            let (start, slice, _) = self.window.iter().rfind(|slice| slice.0 <= offset)?;
            slice.slice(visible_in(*start, slice.len()))
        }))
    }
}

/// One reader's hold on a body.
pub(crate) struct Cursor {
    body: Arc<ArrivingBody>,
    slot: usize,
}

impl Cursor {
    pub(crate) fn body(&self) -> &ArrivingBody {
        &self.body
    }

    /// Waits for the bytes from `offset` on.
    pub(crate) async fn read(&self, offset: u64) -> Reading {
        if let Some(at) = &mut self.body.state.lock().readers[self.slot] {
            *at = offset.max(*at);
        }
        self.body.consumed.notify_one();
        loop {
            let arrived = self.body.arrived.notified();
            if let Some(reading) = self.body.state.lock().read(offset) {
                return reading;
            }
            arrived.await;
        }
    }
}

impl Drop for Cursor {
    fn drop(&mut self) {
        self.body.state.lock().readers.remove(self.slot);
        self.body.consumed.notify_one();
    }
}

/// The bodies that are arriving at one node, by their id. Several parts of one may be.
#[derive(Default)]
pub(crate) struct ArrivingBodies(Mutex<HashMap<u64, Vec<Arc<ArrivingBody>>>>);

impl ArrivingBodies {
    /// How many bodies are arriving whose length is known, or else unknown.
    pub(crate) fn bodies(&self, has_length: bool) -> usize {
        let is_alike =
            |parts: &&Vec<Arc<ArrivingBody>>| (parts[0].asked.end != u64::MAX) == has_length;
        self.0.lock().values().filter(is_alike).count()
    }

    pub(crate) fn add(&self, body: &Arc<ArrivingBody>) {
        let mut table = self.0.lock();
        table.entry(body.slices.id).or_default().push(body.clone());
    }

    /// Joins a fetch that is about to bring `offset`, or that has just passed it if it `is_stored`.
    pub(crate) fn join(
        &self,
        slices: Slices,
        offset: u64,
        is_stored: impl Fn() -> bool,
    ) -> Option<Cursor> {
        let bodies = self.0.lock().get(&slices.id)?.clone();
        let brings = |body: &&Arc<ArrivingBody>| {
            body.is_near(offset) || (body.asked.contains(&offset) && is_stored())
        };
        Some(bodies.iter().find(brings)?.cursor(offset))
    }

    /// Joins a fetch that is about to bring `offset`, or else `spare`. Says whether it is the spare.
    pub(crate) fn join_or_add(&self, offset: u64, spare: &Arc<ArrivingBody>) -> (Cursor, bool) {
        let mut table = self.0.lock();
        let bodies = table.entry(spare.slices.id).or_default();
        if let Some(body) = bodies.iter().find(|body| body.is_near(offset)) {
            return (body.cursor(offset), false);
        }
        bodies.push(spare.clone());
        (spare.cursor(offset), true)
    }

    pub(crate) fn remove(&self, body: &Arc<ArrivingBody>) {
        let mut table = self.0.lock();
        if let Some(bodies) = table.get_mut(&body.slices.id) {
            bodies.retain(|other| !Arc::ptr_eq(other, body));
            if bodies.is_empty() {
                table.remove(&body.slices.id);
            }
        }
    }
}
