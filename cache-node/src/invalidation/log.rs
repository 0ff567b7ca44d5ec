//! The newest invalidations of the whole cluster.
//!
//! Each run of a node writes a feed of its own: records, as one stream of bytes. So an offset says
//! all that a node has of a feed, and a long record needs no long datagram.

use std::collections::{BTreeMap, VecDeque};

use super::record::{Cause, Record};

const MAX_FEEDS: usize = 8192;
/// The most that [`Log::has_covering`] reads, before it assumes the worst.
const MAX_SEARCH_BYTES: u64 = 64 << 10;
/// The log is cut in steps of about this part of its bound.
const STEPS: usize = 64;

pub(super) type FeedId = u64;
/// A feed, and an offset in it.
pub(super) type Position = (FeedId, u64);

/// Part of a feed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Chunk<'a> {
    pub(super) feed: FeedId,
    pub(super) offset: u64,
    /// If its sender has dropped all before it: where the last purge among that ended, or 0.
    pub(super) dropped_purges_end: Option<u64>,
    pub(super) bytes: &'a [u8],
}

/// What a node has missed for good.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Gap {
    Changes,
    Purges,
}

/// What a node must do to its store.
#[derive(Debug, Default)]
pub(super) struct News {
    pub(super) gap: Option<Gap>,
    pub(super) records: Vec<Record>,
}

#[derive(Clone, Default)]
struct Feed {
    /// The offset of `bytes`, where a record starts.
    start: u64,
    bytes: VecDeque<u8>,
    /// Where the last whole record ends.
    whole_end: u64,
    dropped_purges_end: u64,
    /// What the records before this removed from the store cannot come back in a crash.
    settled: u64,
    /// Greater for a feed that grew later.
    grown: u64,
}

#[derive(Clone)]
pub(super) struct Log {
    feeds: BTreeMap<FeedId, Feed>,
    /// The order in which the bytes came, oldest first, with the length of each stretch.
    arrivals: VecDeque<(Position, usize)>,
    bytes: usize,
    max_bytes: usize,
    appends: u64,
    new_feeds: usize,
}

impl Feed {
    fn end(&self) -> u64 {
        self.start + self.bytes.len() as u64
    }

    fn copy(&self, from: u64, to: u64) -> Vec<u8> {
        let range = (from - self.start) as usize..(to - self.start) as usize;
        self.bytes.range(range).copied().collect()
    }

    /// The whole records in a stretch that starts with one, each with its end.
    fn records(&self, from: u64, to: u64) -> Vec<(Record, u64)> {
        let bytes = self.copy(from, to);
        let mut rest = &bytes[..];
        std::iter::from_fn(|| Some((Record::take(&mut rest)?, to - rest.len() as u64))).collect()
    }

    fn gap_from(&self, offset: u64) -> Gap {
        if self.dropped_purges_end > offset {
            Gap::Purges
        } else {
            Gap::Changes
        }
    }
}

impl Log {
    pub(super) fn new(max_bytes: usize) -> Self {
        Self {
            feeds: BTreeMap::new(),
            arrivals: VecDeque::new(),
            bytes: 0,
            max_bytes,
            appends: 0,
            new_feeds: 0,
        }
    }

    pub(super) fn end(&self, feed: FeedId) -> u64 {
        self.feeds.get(&feed).map_or(0, Feed::end)
    }

    pub(super) fn feeds(&self) -> impl Iterator<Item = FeedId> {
        self.feeds.keys().copied()
    }

    /// Takes what is new in `chunk`. `None` if nothing is, or if it has come too early.
    pub(super) fn append(&mut self, chunk: Chunk<'_>) -> Option<News> {
        let end = self.end(chunk.feed);
        let chunk_end = chunk.offset.checked_add(chunk.bytes.len() as u64)?;
        if chunk_end <= end || (chunk.offset > end && chunk.dropped_purges_end.is_none()) {
            return None;
        }
        let mut gap = self.make_room_for(chunk.feed);
        let feed = self.feeds.entry(chunk.feed).or_default();
        if chunk.offset > end {
            feed.dropped_purges_end = chunk.dropped_purges_end.unwrap_or(0);
            gap = gap.max(Some(feed.gap_from(feed.settled)));
            self.bytes -= std::mem::take(&mut feed.bytes).len();
            (feed.start, feed.whole_end, feed.settled) = (chunk.offset, chunk.offset, chunk.offset);
        }
        let new = &chunk.bytes[(feed.end() - chunk.offset) as usize..];
        feed.bytes.extend(new);
        self.appends += 1;
        feed.grown = self.appends;
        let records = feed.records(feed.whole_end, chunk_end);
        feed.whole_end = records.last().map_or(feed.whole_end, |last| last.1);
        self.note_arrival((chunk.feed, chunk_end), new.len());
        self.drop_oldest();
        let records = records.into_iter().map(|(record, _)| record).collect();
        Some(News { gap, records })
    }

    /// A node that meets very many new feeds may have slept through others, since forgotten.
    fn make_room_for(&mut self, feed: FeedId) -> Option<Gap> {
        if self.feeds.contains_key(&feed) {
            return None;
        }
        if self.feeds.len() >= MAX_FEEDS {
            let (&oldest, _) = self.feeds.iter().min_by_key(|(_, feed)| feed.grown)?;
            self.bytes -= self.feeds.remove(&oldest)?.bytes.len();
        }
        self.new_feeds += 1;
        (self.new_feeds.is_multiple_of(MAX_FEEDS / 2)).then_some(Gap::Purges)
    }

    fn note_arrival(&mut self, position: Position, len: usize) {
        self.bytes += len;
        match self.arrivals.back_mut() {
            Some((last, sum)) if last.0 == position.0 && *sum < self.max_bytes / STEPS => {
                (*last, *sum) = (position, *sum + len);
            }
            _ => self.arrivals.push_back((position, len)),
        }
    }

    fn drop_oldest(&mut self) {
        while self.bytes > self.max_bytes
            && let Some(((id, end), _)) = self.arrivals.pop_front()
        {
            let Some(feed) = self.feeds.get_mut(&id) else {
                continue;
            };
            for (record, end) in feed.records(feed.start, end.clamp(feed.start, feed.end())) {
                if record.cause != Cause::Change {
                    feed.dropped_purges_end = end;
                }
                self.bytes -= feed.bytes.drain(..(end - feed.start) as usize).len();
                feed.start = end;
            }
            if feed.bytes.len() < feed.bytes.capacity() / 4 {
                feed.bytes.shrink_to_fit();
            }
        }
    }

    /// Up to `most` bytes from `from` on, or from as near there as is left. They go to `buffer`.
    pub(super) fn read<'a>(
        &self,
        (id, from): Position,
        most: usize,
        buffer: &'a mut Vec<u8>,
    ) -> Option<Chunk<'a>> {
        let feed = self.feeds.get(&id).filter(|feed| from < feed.end())?;
        let offset = from.max(feed.start);
        *buffer = feed.copy(offset, feed.end().min(offset + most as u64));
        Some(Chunk {
            feed: id,
            offset,
            dropped_purges_end: (offset > from).then_some(feed.dropped_purges_end),
            bytes: buffer,
        })
    }

    /// Whether a record that ends after this position may cover `key`. `from` must start a record.
    pub(super) fn has_covering(&self, (id, from): Position, key: &[u8]) -> bool {
        self.feeds.get(&id).is_some_and(|feed| {
            let covers = |(record, _): &(Record, u64)| record.covers(key);
            from < feed.whole_end
                && (from < feed.start
                    || feed.whole_end - from > MAX_SEARCH_BYTES
                    || feed.records(from, feed.whole_end).iter().any(covers))
        })
    }

    /// The last start of a record at or before `offset`, given an earlier one. It may be too low.
    pub(super) fn record_start(&self, (id, earlier): Position, offset: u64) -> u64 {
        let Some(feed) = self.feeds.get(&id).filter(|feed| offset >= feed.start) else {
            return earlier;
        };
        // A feed that was forgotten and has come back may be shorter than it was.
        let from = earlier.clamp(feed.start, feed.whole_end);
        let to = offset.clamp(from, feed.end().min(from + MAX_SEARCH_BYTES).max(from));
        feed.records(from, to).last().map_or(from, |last| last.1)
    }

    /// Where the last whole record of a feed ends.
    pub(super) fn whole_end(&self, feed: FeedId) -> u64 {
        self.feeds.get(&feed).map_or(0, |feed| feed.whole_end)
    }

    /// The ends of the feeds that have records which are not settled.
    pub(super) fn unsettled_ends(&self) -> Vec<Position> {
        let feeds = self.feeds.iter();
        let unsettled = feeds.filter(|(_, feed)| feed.settled < feed.whole_end);
        unsettled.map(|(&id, feed)| (id, feed.whole_end)).collect()
    }

    pub(super) fn settle(&mut self, (id, end): Position) {
        if let Some(feed) = self.feeds.get_mut(&id) {
            feed.settled = end.clamp(feed.settled, feed.whole_end);
        }
    }

    /// What must be done to the store again after a crash. From here on, feeds count as new.
    pub(super) fn recover(&mut self) -> News {
        self.new_feeds = 0;
        let unsettled = |feed: &Feed| feed.records(feed.settled.max(feed.start), feed.whole_end);
        let records = self.feeds.values().flat_map(unsettled);
        News {
            gap: self.unsettled_gap(),
            records: records.map(|(record, _)| record).collect(),
        }
    }

    /// Gives all of it, about oldest first: chunks, each with how far its feed is settled.
    pub(super) fn for_each_chunk(&self, mut visit: impl FnMut(Chunk<'_>, u64)) {
        let mut feeds: Vec<_> = self.feeds.iter().collect();
        feeds.sort_unstable_by_key(|(_, feed)| feed.grown);
        let mut buffer = Vec::new();
        for (&id, feed) in feeds {
            let mut at = 0;
            while let Some(chunk) = self.read((id, at), self.max_bytes / STEPS, &mut buffer) {
                at = chunk.offset + chunk.bytes.len() as u64;
                visit(chunk, feed.settled);
            }
        }
    }

    /// Whether records that are not settled have been dropped, and of what kind.
    pub(super) fn unsettled_gap(&self) -> Option<Gap> {
        let feeds = self.feeds.values().filter(|feed| feed.settled < feed.start);
        feeds.map(|feed| feed.gap_from(feed.settled)).max()
    }
}
