//! What one node tells another about the log. `docs/wire-format.md` has the layout.

use xxhash_rust::xxh64::xxh64;

use super::log::{Chunk, FeedId, Position};

/// With these bounds a message fits in IPv6's least MTU, so it never needs fragments.
pub(super) const MAX_POSITIONS: usize = 32;
pub(super) const MAX_CHUNK_BYTES: usize = 1024;

pub(super) mod flag {
    /// The sender hears the receiver, and waits for it before it acknowledges an invalidation.
    pub(crate) const IN_CONTACT: u8 = 1;
    /// The offers are all that the sender has beyond what the receiver is known to have.
    pub(crate) const COMPLETE: u8 = 2;
    /// The sender has missed nothing from before it started.
    pub(crate) const CAUGHT_UP: u8 = 4;
    pub(crate) const WANTS_REPLY: u8 = 8;
    /// The sender has stopped using its store, so nobody need wait for it.
    pub(crate) const LEAVING: u8 = 16;
}

#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Message<'a> {
    /// The sender's own feed, which is new each time that it starts.
    pub(super) run: FeedId,
    /// Grows with each message.
    pub(super) stamp: u64,
    /// The newest stamp that the sender has had from the receiver.
    pub(super) echo: u64,
    pub(super) flags: u8,
    /// The sender's ends of feeds that the receiver may lack part of.
    pub(super) offers: Vec<Position>,
    /// The sender's ends of the feeds that it was offered.
    pub(super) answers: Vec<Position>,
    pub(super) chunk: Option<Chunk<'a>>,
}

pub(super) fn take_word(bytes: &mut &[u8]) -> Option<u64> {
    Some(u64::from_be_bytes(bytes.split_off(..8)?.try_into().ok()?))
}

pub(super) fn checksum(bytes: &[u8]) -> [u8; 4] {
    (xxh64(bytes, 0) as u32).to_be_bytes()
}

pub(super) fn put_words(out: &mut Vec<u8>, words: &[u64]) {
    out.extend(words.iter().flat_map(|word| word.to_be_bytes()));
}

impl<'a> Chunk<'a> {
    pub(super) fn write(&self, out: &mut Vec<u8>) {
        let dropped = self.dropped_purges_end.unwrap_or(u64::MAX);
        put_words(out, &[self.feed, self.offset, dropped]);
        out.extend_from_slice(self.bytes);
    }

    pub(super) fn parse(mut bytes: &'a [u8]) -> Option<Self> {
        Some(Self {
            feed: take_word(&mut bytes)?,
            offset: take_word(&mut bytes).filter(|&offset| offset < 1 << 62)?,
            dropped_purges_end: Some(take_word(&mut bytes)?).filter(|&end| end != u64::MAX),
            bytes,
        })
    }
}

impl<'a> Message<'a> {
    pub(super) fn has(&self, flag: u8) -> bool {
        self.flags & flag != 0
    }

    pub(super) fn to_bytes(&self) -> Vec<u8> {
        let mut out = Vec::new();
        put_words(&mut out, &[self.run, self.stamp, self.echo]);
        out.extend([
            self.flags,
            self.offers.len() as u8,
            self.answers.len() as u8,
        ]);
        for &(feed, end) in self.offers.iter().chain(&self.answers) {
            put_words(&mut out, &[feed, end]);
        }
        self.chunk.inspect(|chunk| chunk.write(&mut out));
        // UDP's is weak, and a wrong byte in a feed would be passed on and kept.
        out.extend(checksum(&out));
        out
    }

    pub(super) fn parse(bytes: &'a [u8]) -> Option<Self> {
        let is_whole = |&(body, sum): &(&[u8], &[u8; 4])| checksum(body) == *sum;
        let bytes = &mut bytes.split_last_chunk().filter(is_whole)?.0;
        let (run, stamp, echo) = (take_word(bytes)?, take_word(bytes)?, take_word(bytes)?);
        let &[flags, offers, answers] = bytes.split_off(..3)? else {
            return None;
        };
        let mut positions = |count: u8| {
            (usize::from(count) <= MAX_POSITIONS).then_some(())?;
            let position = |_| Some((take_word(bytes)?, take_word(bytes)?));
            (0..count).map(position).collect::<Option<Vec<_>>>()
        };
        let (offers, answers) = (positions(offers)?, positions(answers)?);
        let chunk = match *bytes {
            [] => None,
            rest => Some(Chunk::parse(rest)?),
        };
        Some(Self {
            run,
            stamp,
            echo,
            flags,
            offers,
            answers,
            chunk,
        })
    }
}
