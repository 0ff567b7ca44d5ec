//! What the journal holds. `docs/invalidation.md` has the format.

use std::collections::HashMap;

use xxhash_rust::xxh64::xxh64;

use super::log::{Chunk, Log, Position};
use super::message::{put_words, take_word};
use super::trust::Doubts;

const MAGIC: &[u8] = b"hashroute invalidations 1\n";
const CHUNK: u8 = 1;
const SETTLED: u8 = 2;
const DOUBTS: u8 = 3;
const INTENT: u8 = 4;
const INTENT_ENDED: u8 = 5;

#[derive(Clone, Copy)]
pub(super) enum JournalEntry<'a> {
    Chunk(Chunk<'a>),
    Settled(Position),
    Doubts(Doubts),
    /// A request that may change this key is about to go to its origin.
    Intent(u64, &'a [u8]),
    IntentEnded(u64),
}

/// What the entries add up to.
pub(super) struct Saved {
    pub(super) log: Log,
    pub(super) doubts: Doubts,
    pub(super) intents: HashMap<u64, Vec<u8>>,
}

impl<'a> JournalEntry<'a> {
    pub(super) fn write(self, out: &mut Vec<u8>) {
        let mut body = vec![0];
        let mut add = |kind, words: &[u64], bytes: &[u8]| {
            put_words(&mut body, words);
            body.extend_from_slice(bytes);
            kind
        };
        body[0] = match self {
            Self::Settled((feed, end)) => add(SETTLED, &[feed, end], &[]),
            Self::Doubts(doubts) => add(DOUBTS, &[doubts.changed_until, doubts.purged_until], &[]),
            Self::Intent(id, key) => add(INTENT, &[id], key),
            Self::IntentEnded(id) => add(INTENT_ENDED, &[id], &[]),
            Self::Chunk(chunk) => {
                chunk.write(&mut body);
                CHUNK
            }
        };
        out.extend((body.len() as u32).to_be_bytes());
        out.extend((xxh64(&body, 0) as u32).to_be_bytes());
        out.extend(body);
    }

    fn take(bytes: &mut &'a [u8]) -> Option<Self> {
        let frame = take_word(bytes)?;
        let body = bytes.split_off(..(frame >> 32) as usize)?;
        let (&kind, mut body) = body
            .split_first()
            .filter(|_| xxh64(body, 0) as u32 == frame as u32)?;
        let body = &mut body;
        Some(match kind {
            CHUNK => Self::Chunk(Chunk::parse(body)?),
            SETTLED => Self::Settled((take_word(body)?, take_word(body)?)),
            DOUBTS => Self::Doubts(Doubts {
                changed_until: take_word(body)?,
                purged_until: take_word(body)?,
            }),
            INTENT => Self::Intent(take_word(body)?, body),
            INTENT_ENDED => Self::IntentEnded(take_word(body)?),
            _ => return None,
        })
    }
}

impl Saved {
    /// Reads up to the first damage. The other nodes have what is lost with that.
    pub(super) fn read(file: &[u8], max_log_bytes: usize) -> Self {
        let mut saved = Self {
            log: Log::new(max_log_bytes),
            doubts: Doubts::default(),
            intents: HashMap::new(),
        };
        let mut rest = file.strip_prefix(MAGIC).unwrap_or_default();
        while let Some(entry) = JournalEntry::take(&mut rest) {
            match entry {
                JournalEntry::Chunk(chunk) => _ = saved.log.append(chunk),
                JournalEntry::Settled(position) => saved.log.settle(position),
                JournalEntry::Doubts(doubts) => saved.doubts = doubts,
                JournalEntry::Intent(id, key) => _ = saved.intents.insert(id, key.to_vec()),
                JournalEntry::IntentEnded(id) => _ = saved.intents.remove(&id),
            }
        }
        saved
    }

    /// The shortest journal that holds it.
    pub(super) fn to_bytes(&self, now_ms: u64) -> Vec<u8> {
        let mut out = MAGIC.to_vec();
        let doubts = self.doubts.with(self.log.unsettled_gap(), now_ms);
        JournalEntry::Doubts(doubts).write(&mut out);
        self.log.for_each_chunk(|chunk, settled| {
            JournalEntry::Chunk(chunk).write(&mut out);
            JournalEntry::Settled((chunk.feed, settled)).write(&mut out);
        });
        for (&id, key) in &self.intents {
            JournalEntry::Intent(id, key).write(&mut out);
        }
        out
    }
}
