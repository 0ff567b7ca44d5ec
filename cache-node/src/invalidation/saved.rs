//! What the journal holds. `docs/invalidation.md` has the format.

use std::collections::HashMap;
use std::sync::Arc;

use super::bans::{Ban, BanKind, Bans};
use super::log::{Chunk, Log, Position};
use super::message::{checksum, put_words, take_word};
use super::trust::Doubts;

const MAGIC: &[u8] = b"hashroute invalidations 1\n";
const CHUNK: u8 = 1;
const SETTLED: u8 = 2;
const DOUBTS: u8 = 3;
const INTENT: u8 = 4;
const INTENT_ENDED: u8 = 5;
const BAN: u8 = 6;
/// One ban is kept for so many bytes that the log may have.
const LOG_BYTES_PER_BAN: usize = 32;

#[derive(Clone, Copy)]
pub(super) enum JournalEntry<'a> {
    Chunk(Chunk<'a>),
    Settled(Position),
    Doubts(Doubts),
    /// A request that may change this key is about to go to its origin.
    Intent(u64, &'a [u8]),
    IntentEnded(u64),
    /// With the time at which this node heard of it.
    Ban(Ban, u64),
}

/// What the entries add up to.
pub(super) struct Saved {
    pub(super) log: Log,
    pub(super) doubts: Doubts,
    pub(super) bans: Arc<Bans>,
    pub(super) intents: HashMap<u64, Vec<u8>>,
    /// Whether more was lost than a crash can take.
    pub(super) is_damaged: bool,
}

/// Why there is no further entry.
#[derive(PartialEq)]
enum Stop {
    /// The file ends here, or in what a crash has left of a write.
    End,
    Damage,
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
            Self::Ban(ban, time) => add(BAN, &[ban.digest, time], &[ban.kind as u8]),
            Self::Chunk(chunk) => {
                chunk.write(&mut body);
                CHUNK
            }
        };
        let len = (body.len() as u32).to_be_bytes();
        // The length has its own checksum, so that a wrong one is not taken for the file's end.
        out.extend([len, checksum(&len), checksum(&body)].as_flattened());
        out.extend(body);
    }

    fn take(bytes: &mut &'a [u8]) -> Result<Self, Stop> {
        // After a loss of power, a file may be longer than what was written to it.
        if bytes.iter().all(|&byte| byte == 0) {
            return Err(Stop::End);
        }
        let frame = bytes.split_off(..12).ok_or(Stop::End)?;
        let (len, len_sum, sum) = (&frame[..4], &frame[4..8], &frame[8..]);
        if checksum(len) != len_sum {
            return Err(Stop::Damage);
        }
        let len = u32::from_be_bytes([len[0], len[1], len[2], len[3]]);
        let body = bytes.split_off(..len as usize).ok_or(Stop::End)?;
        let entry = Self::parse(body).filter(|_| checksum(body) == sum);
        entry.ok_or(Stop::Damage)
    }

    fn parse(body: &'a [u8]) -> Option<Self> {
        let (&kind, mut body) = body.split_first()?;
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
            BAN => {
                let (digest, time) = (take_word(body)?, take_word(body)?);
                let kind = BanKind::of(*body.first()?)?;
                Self::Ban(Ban { kind, digest }, time)
            }
            _ => return None,
        })
    }
}

impl Saved {
    pub(super) fn new(max_log_bytes: usize) -> Self {
        Self {
            log: Log::new(max_log_bytes),
            doubts: Doubts::default(),
            bans: Arc::new(Bans::new(max_log_bytes / LOG_BYTES_PER_BAN)),
            intents: HashMap::new(),
            is_damaged: false,
        }
    }

    /// Reads up to the end or the first damage.
    pub(super) fn read(file: &[u8], max_log_bytes: usize) -> Self {
        let (mut saved, mut has_doubts) = (Self::new(max_log_bytes), false);
        let mut rest = file.strip_prefix(MAGIC).unwrap_or_default();
        loop {
            match JournalEntry::take(&mut rest) {
                Ok(JournalEntry::Chunk(chunk)) => _ = saved.log.append(chunk),
                Ok(JournalEntry::Settled(position)) => saved.log.settle(position),
                Ok(JournalEntry::Doubts(doubts)) => {
                    (saved.doubts, has_doubts) = (saved.doubts.and(doubts), true);
                }
                Ok(JournalEntry::Intent(id, key)) => _ = saved.intents.insert(id, key.to_vec()),
                Ok(JournalEntry::IntentEnded(id)) => _ = saved.intents.remove(&id),
                Ok(JournalEntry::Ban(ban, time)) => saved.bans.add(ban, time),
                Err(stop) => {
                    saved.is_damaged = stop == Stop::Damage || !has_doubts;
                    return saved;
                }
            }
        }
    }

    /// The shortest journal that holds it.
    pub(super) fn to_bytes(&self, now_ms: u64) -> Vec<u8> {
        let mut out = MAGIC.to_vec();
        self.log.for_each_chunk(|chunk, settled| {
            JournalEntry::Chunk(chunk).write(&mut out);
            JournalEntry::Settled((chunk.feed, settled)).write(&mut out);
        });
        for (&id, key) in &self.intents {
            JournalEntry::Intent(id, key).write(&mut out);
        }
        for (ban, time) in self.bans.all() {
            JournalEntry::Ban(ban, time).write(&mut out);
        }
        // Last, so that a file which was cut short before here is known by the lack of it.
        let doubts = self.doubts.with(self.log.unsettled_gap(), now_ms);
        JournalEntry::Doubts(doubts).write(&mut out);
        out
    }
}
