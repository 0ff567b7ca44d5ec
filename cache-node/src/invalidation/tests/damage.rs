//! Messages and journals that are cut short, have a wrong bit, or are nonsense.

use fastrand::Rng;

use crate::invalidation::log::{Chunk, Gap};
use crate::invalidation::message::{MAX_POSITIONS, Message, checksum, flag};
use crate::invalidation::record::{Cause, Record};
use crate::invalidation::saved::{JournalEntry, Saved};
use crate::invalidation::simulation::{LARGE_LOG, address};
use crate::invalidation::state::State;
use crate::invalidation::trust::Doubts;

const NOW: u64 = 1_800_000_000_000;

/// Mostly small, so that feeds and offsets meet.
fn any_word(random: &mut Rng) -> u64 {
    match random.u8(..10) {
        0 => random.u64(..),
        1 => (u64::MAX >> random.u8(..3)) - random.u64(..3),
        2..=5 => random.u64(..4),
        _ => random.u64(..200),
    }
}

fn any_bytes(random: &mut Rng) -> Vec<u8> {
    let most = random.choice([0, 0, 2, 255]).unwrap();
    let byte = |random: &mut Rng| if random.bool() { 0 } else { random.u8(..=most) };
    (0..random.usize(..150)).map(|_| byte(random)).collect()
}

fn any_chunk<'a>(random: &mut Rng, bytes: &'a [u8]) -> Chunk<'a> {
    Chunk {
        feed: any_word(random),
        offset: any_word(random),
        dropped_purges_end: Some(any_word(random)).filter(|&end| end % 2 == 0),
        bytes,
    }
}

fn any_message<'a>(random: &mut Rng, bytes: &'a [u8]) -> Message<'a> {
    let mut positions = || {
        let count = random.choice([0, 1, 3, MAX_POSITIONS]).unwrap();
        (0..count)
            .map(|_| (any_word(random), any_word(random)))
            .collect()
    };
    Message {
        offers: positions(),
        answers: positions(),
        run: any_word(random),
        stamp: any_word(random),
        echo: any_word(random),
        flags: random.u8(..),
        chunk: Some(any_chunk(random, bytes)).filter(|_| random.bool()),
    }
}

fn flipped(bytes: &[u8], bit: usize) -> Vec<u8> {
    let mut bytes = bytes.to_vec();
    bytes[bit / 8] ^= 1 << (bit % 8);
    bytes
}

fn restarted(journal: &[u8], log_bytes: usize) -> State {
    let (mut state, _) =
        State::recover(Some(journal), log_bytes, 1, &[address(1), address(2)], NOW);
    state.replica.wake(NOW);
    state
}

#[test]
fn a_message_reads_back_whole_or_not_at_all() {
    let mut random = Rng::with_seed(1);
    for _ in 0..200 {
        let body = any_bytes(&mut random);
        let mut message = any_message(&mut random, &body);
        message.chunk.take_if(|chunk| chunk.offset >= 1 << 62);
        let bytes = message.to_bytes();
        assert_eq!(Message::parse(&bytes), Some(message));
        for _ in 0..50 {
            assert_eq!(Message::parse(&bytes[..random.usize(..bytes.len())]), None);
            let bytes = flipped(&bytes, random.usize(..8 * bytes.len()));
            assert_eq!(Message::parse(&bytes), None);
        }
    }
}

#[test]
fn nonsense_with_a_right_checksum_neither_panics_nor_passes_for_catching_up() {
    for seed in 0..60 {
        let mut random = Rng::with_seed(seed);
        let mut state = restarted(&Saved::new(256).to_bytes(NOW), 256);
        // Only with a true echo does a message get as far as the sending of chunks.
        let (echoes, mut stamp) = (seed % 2 == 0, 0);
        for now in NOW..NOW + 200 {
            let body = any_bytes(&mut random);
            let mut message = any_message(&mut random, &body);
            if echoes {
                (message.run, message.stamp, message.echo) = (7, now, stamp);
                message.flags &= !flag::LEAVING;
            }
            let mut bytes = message.to_bytes();
            if random.u8(..4) == 0 {
                bytes = flipped(&bytes, random.usize(..8 * bytes.len()));
                bytes.truncate(random.usize(..bytes.len()));
                bytes.extend(checksum(&bytes));
            }
            let (replica, from) = (&mut state.replica, address(random.usize(1..4)));
            Message::parse(&bytes).map(|message| replica.receive(from, &message, now));
            replica.tick(now);
            replica.may_copy_from(from, &body);
            for (_, bytes) in replica.outbox.drain(..) {
                stamp = Message::parse(&bytes).map_or(stamp, |sent| sent.stamp);
            }
            assert!(echoes || (replica.lease_end() == 0 && state.doubts().purged_until == NOW));
        }
        restarted(&state.to_saved().to_bytes(NOW), 256);
    }
}

/// A journal in which each entry matters, the length at which it was written anew, and for each
/// record the length from which it is there.
fn sample_journal() -> (Vec<u8>, usize, Vec<(Record, usize)>) {
    let record = |id| Record {
        key: vec![b'h', id],
        cause: Cause::Purge {
            id: id.into(),
            as_prefix: false,
        },
    };
    let mut state = State::recover(None, LARGE_LOG, 1, &[], NOW).0;
    state.note_gap(Gap::Changes, 5);
    state.intents.insert(1, b"hintended".to_vec());
    state.replica.publish(&record(0), NOW, |_| ());
    let mut file = state.to_saved().to_bytes(NOW);
    let (rewritten_len, mut records) = (file.len(), vec![(record(0), file.len())]);
    for record in (1..4).map(record) {
        let keep = |chunk: Chunk<'_>| JournalEntry::Chunk(chunk).write(&mut file);
        state.replica.publish(&record, NOW, keep);
        records.push((record, file.len()));
    }
    (file, rewritten_len, records)
}

#[test]
fn any_wrong_bit_in_a_journal_voids_the_store() {
    let (file, ..) = sample_journal();
    for bit in 0..8 * file.len() {
        let (_, news) = State::recover(Some(&flipped(&file, bit)), LARGE_LOG, 2, &[], NOW);
        assert_eq!(news.gap, Some(Gap::Purges), "bit {bit}");
    }
}

#[test]
fn a_journal_that_a_crash_cut_short_gives_all_before_the_cut_and_a_shorter_one_voids_the_store() {
    let (file, rewritten_len, records) = sample_journal();
    for len in 0..=file.len() {
        let (state, news) = State::recover(Some(&file[..len]), LARGE_LOG, 2, &[], NOW);
        if len < rewritten_len {
            assert_eq!(news.gap, Some(Gap::Purges), "length {len}");
            continue;
        }
        let whole = records.iter().filter(|(_, end)| *end <= len);
        assert!(news.records.iter().eq(whole.map(|(record, _)| record)));
        assert_eq!((news.gap, state.intents.len()), (None, 1));
        assert_eq!(state.doubts().changed_until, 5);
    }
    let padded = [&file[..], &[0; 100]].concat();
    assert!(!Saved::read(&padded, LARGE_LOG).is_damaged);
}

#[test]
fn a_later_entry_takes_no_doubt_away() {
    let doubts = |changed_until, purged_until| Doubts {
        changed_until,
        purged_until,
    };
    let mut saved = Saved::new(LARGE_LOG);
    saved.doubts = doubts(1, 9);
    let mut file = saved.to_bytes(NOW);
    JournalEntry::Doubts(doubts(7, 0)).write(&mut file);
    assert_eq!(Saved::read(&file, LARGE_LOG).doubts, doubts(7, 9));
}

#[test]
fn a_journal_of_nonsense_does_not_panic_and_is_written_anew_as_it_was_read() {
    for seed in 0..300 {
        let mut random = Rng::with_seed(seed);
        let mut file = Saved::new(256).to_bytes(NOW);
        for _ in 0..30 {
            let bytes = any_bytes(&mut random);
            let (one, other) = (any_word(&mut random), any_word(&mut random));
            let entry = match random.u8(..6) {
                0 => JournalEntry::Settled((one, other)),
                1 => JournalEntry::Intent(one, &bytes),
                2 => JournalEntry::IntentEnded(one),
                _ => JournalEntry::Chunk(any_chunk(&mut random, &bytes)),
            };
            entry.write(&mut file);
        }
        file.extend(any_bytes(&mut random));
        let first = restarted(&file, 256);
        let second = restarted(&first.to_saved().to_bytes(NOW), 256);
        let (log, copy) = (&first.replica.log, &second.replica.log);
        // Past this, an offset is refused.
        if log.feeds().all(|feed| log.end(feed) < 1 << 62) {
            assert!(log.feeds().all(|feed| log.end(feed) == copy.end(feed)));
            assert_eq!(first.intents, second.intents);
        }
        let noise = any_bytes(&mut random);
        assert!(Saved::read(&noise, 256).is_damaged);
    }
}
