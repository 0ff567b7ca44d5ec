//! A body on its way in, which any number of clients read as it arrives.
//!
//! Only its newest slices stay in memory. A reader that falls behind them goes on from the store,
//! and where that cannot be counted on, the fetch waits for it.

use std::collections::{HashMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use slab::Slab;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout_at};

use super::record::Slices;

/// The whole slices that stay in memory.
const WINDOW_SLICES: usize = 6;
/// How many slices the fetch may be ahead of its fastest reader.
const SLICES_AHEAD: u64 = 4;
/// How many slices short of what a reader wants a fetch may be, for that reader to wait for it.
const SLICES_TO_JOIN: u64 = 8;

pub(crate) struct Fill {
    pub(crate) slices: Slices,
    /// The bytes that were asked for. It ends at `u64::MAX` if the length is unknown.
    pub(crate) asked: Range<u64>,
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
    /// This fill has passed that place.
    Gone,
    /// It broke off before that place.
    Broken,
}

/// How a fetch treats its readers.
pub(crate) struct Pace {
    /// How far the slowest may fall behind, while the store takes the slices.
    pub(crate) max_lag: u64,
    /// How long the slowest may hold up the others.
    pub(crate) patience: Duration,
    /// How long all may stand still.
    pub(crate) timeout: Duration,
}

impl Fill {
    pub(crate) fn new(slices: Slices, asked: Range<u64>) -> Arc<Self> {
        Arc::new(Self {
            slices,
            state: Mutex::new(State {
                tail_at: asked.start,
                visible: asked.start,
                ..State::default()
            }),
            asked,
            arrived: Notify::new(),
            consumed: Notify::new(),
        })
    }

    /// Starts reading at `offset`.
    pub(crate) fn tap(self: &Arc<Self>, offset: u64) -> Tap {
        let slot = self.state.lock().readers.insert(Some(offset));
        self.consumed.notify_one();
        Tap {
            fill: self.clone(),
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

    /// Waits until more is wanted and there is room for it. Says whether anybody is reading.
    pub(crate) async fn wait_for_readers(&self, pace: &Pace) -> bool {
        let mut since = None;
        loop {
            let (wants_more, has_room) = {
                let mut state = self.state.lock();
                let has_room = state.trim(pace.max_lag);
                let Some(&fastest) = state.positions().max() else {
                    return false;
                };
                let goal = fastest.saturating_add(SLICES_AHEAD * self.slices.len);
                (state.visible < goal, has_room)
            };
            if wants_more && has_room {
                return true;
            }
            let limit = if wants_more {
                pace.patience
            } else {
                pace.timeout
            };
            let deadline = *since.get_or_insert_with(Instant::now) + limit;
            if timeout_at(deadline, self.consumed.notified())
                .await
                .is_err()
            {
                self.state.lock().leave_slowest();
            } else if !wants_more {
                since = None;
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

/// One reader's hold on a fill.
pub(crate) struct Tap {
    fill: Arc<Fill>,
    slot: usize,
}

impl Tap {
    pub(crate) fn fill(&self) -> &Fill {
        &self.fill
    }

    /// Waits for the bytes from `offset` on.
    pub(crate) async fn read(&self, offset: u64) -> Reading {
        if let Some(at) = &mut self.fill.state.lock().readers[self.slot] {
            *at = offset.max(*at);
        }
        self.fill.consumed.notify_one();
        loop {
            let arrived = self.fill.arrived.notified();
            if let Some(reading) = self.fill.state.lock().read(offset) {
                return reading;
            }
            arrived.await;
        }
    }
}

impl Drop for Tap {
    fn drop(&mut self) {
        self.fill.state.lock().readers.remove(self.slot);
        self.fill.consumed.notify_one();
    }
}

/// The fills under way at one node, by their body's id.
#[derive(Default)]
pub(crate) struct Fills(Mutex<HashMap<u64, Vec<Arc<Fill>>>>);

impl Fills {
    /// How many bodies are arriving.
    pub(crate) fn bodies(&self) -> usize {
        self.0.lock().len()
    }

    pub(crate) fn add(&self, fill: &Arc<Fill>) {
        let mut table = self.0.lock();
        table.entry(fill.slices.id).or_default().push(fill.clone());
    }

    /// Taps a fill that is about to bring `offset`, or else `spare`. Says whether it is the spare.
    pub(crate) fn tap_or_add(&self, offset: u64, spare: &Arc<Fill>) -> (Tap, bool) {
        let mut table = self.0.lock();
        let fills = table.entry(spare.slices.id).or_default();
        if let Some(fill) = fills.iter().find(|fill| fill.is_near(offset)) {
            return (fill.tap(offset), false);
        }
        fills.push(spare.clone());
        (spare.tap(offset), true)
    }

    pub(crate) fn remove(&self, fill: &Arc<Fill>) {
        let mut table = self.0.lock();
        if let Some(fills) = table.get_mut(&fill.slices.id) {
            fills.retain(|other| !Arc::ptr_eq(other, fill));
            if fills.is_empty() {
                table.remove(&fill.slices.id);
            }
        }
    }
}
