//! Fetching the segments: the window, the end of the object and the link.

use std::collections::BTreeSet;
use std::io::{self, Write};

use ndn::link::ack;

use super::*;

const OBJECT: &str = "/a/v=1";

fn number(asked: &Packet) -> Option<u64> {
    asked_name(asked).rsplit_once("seg=")?.1.parse().ok()
}

/// Segments with these `FinalBlockId`s.
fn claiming(lasts: &[Option<u64>]) -> Wires {
    let segment = |(number, last): (usize, &Option<u64>)| {
        let segment = draft(&format!("{OBJECT}/seg={number}"), format!("{number},"));
        match last {
            Some(last) => segment.last(&format!("seg={last}")).wire(),
            None => segment.wire(),
        }
    };
    lasts.iter().enumerate().map(segment).collect()
}

fn marked(wire: &[u8]) -> Vec<u8> {
    let headers = Headers {
        congestion_mark: true,
        ..Headers::default()
    };
    headers.frame(wire)
}

/// Answers segments 1 to `count` only once all are asked for, last first, and others at once.
fn in_one_burst(count: u64, store: &[Vec<u8>]) -> impl FnMut(&Packet) -> Wires {
    let mut seen = BTreeSet::new();
    move |asked| match number(asked) {
        Some(number) if (1..=count).contains(&number) => {
            seen.insert(number);
            let burst = store[1..=count as usize].iter().rev().cloned();
            burst.filter(|_| seen.len() as u64 == count).collect()
        }
        _ => or_silence(store, asked),
    }
}

#[test]
fn segments_are_pipelined_before_the_last_is_known() {
    let store = segments(OBJECT, 50);
    fetch(OBJECT, in_one_burst(8, &store)).is(&content(50));
}

#[test]
fn the_window_never_exceeds_its_bound() {
    let store = segments(OBJECT, 60);
    let (mut held, mut answered) = (BTreeSet::new(), 0);
    // Each answer is held back until the window is full.
    let outcome = fetch_with(OBJECT, 3, PATIENT, |asked| {
        let Some(number) = number(asked).filter(|&number| number >= answered) else {
            return or_silence(&store, asked);
        };
        let is_repeat = !held.insert(number);
        assert!(number < answered + 3);
        if number == 0 || held.len() == 3 || is_repeat {
            held.remove(&answered);
            answered += 1;
            return store
                .get(answered as usize - 1)
                .cloned()
                .into_iter()
                .collect();
        }
        vec![]
    });
    outcome.is(&content(60));
}

#[test]
fn what_comes_from_past_the_end_is_neither_an_error_nor_content() {
    let store = segments(OBJECT, 4);
    let past_the_end: [&dyn Fn(&Packet) -> Wires; 5] = [
        &|_| vec![],
        &|asked| vec![nacked(&asked.wire, nack::NO_ROUTE)],
        &|asked| vec![draft(&asked_name(asked), "no").typed(NACK).wire()],
        &|asked| vec![draft(&asked_name(asked), "extra").wire()],
        &|asked| vec![draft(&asked_name(asked), "extra").last("seg=1").wire()],
    ];
    for answer in past_the_end {
        // The last segment comes after the answer for the one that would follow it.
        let outcome = fetch(OBJECT, |asked| match number(asked) {
            Some(3) => vec![],
            Some(4..) => [answer(asked), vec![store[3].clone()]].concat(),
            _ => or_silence(&store, asked),
        });
        outcome.is(&content(4));
    }
}

#[test]
fn a_later_segment_may_revise_the_final_block_id() {
    let grows = claiming(&[Some(1), Some(3), None, Some(3), Some(9)]);
    fetch_from(OBJECT, &grows).is(&content(4));
    let shrinks = claiming(&[Some(9), Some(9), Some(2), Some(9), Some(9)]);
    fetch(OBJECT, in_one_burst(4, &shrinks)).is(&content(3));
    fetch_from(OBJECT, &claiming(&[Some(u64::MAX), Some(1)])).is(&content(2));
}

#[test]
fn a_final_block_id_below_its_own_segment_is_an_error() {
    for last in [0, 2] {
        let store = claiming(&[Some(4), Some(4), None, Some(last), Some(4)]);
        let written = fetch_from(OBJECT, &store).fails("/a/v=1/seg=3 contradicts");
        assert_eq!(written, content(3));
    }
}

#[test]
fn an_object_whose_last_segment_never_comes_is_not_whole() {
    let (endless, cut) = (claiming(&[None, None]), claiming(&[Some(2), Some(2)]));
    let hastily = |store| fetch_with(OBJECT, WINDOW, HASTY, |asked| or_silence(store, asked));
    fetch_from(OBJECT, &endless).fails("no FinalBlockId");
    hastily(&endless).fails("no FinalBlockId");
    fetch_from(OBJECT, &cut).fails("/a/v=1/seg=2 was not found");
    hastily(&cut).fails("no answer for /a/v=1/seg=2");
}

#[test]
fn an_object_or_a_segment_may_be_empty() {
    let empty = |number, last| {
        draft(&format!("{OBJECT}/seg={number}"), "")
            .last(last)
            .wire()
    };
    assert_eq!(fetch_from(OBJECT, &[empty(0, "seg=0")]).is("").segments, 1);
    let mut store = segments(OBJECT, 3);
    (store[0], store[2]) = (empty(0, "seg=2"), empty(2, "seg=2"));
    fetch_from(OBJECT, &store).is("1,");
}

#[test]
fn a_segment_that_is_always_damaged_is_an_error() {
    let mut store = segments(OBJECT, 3);
    store[1] = damaged(store[1].clone());
    let outcome = fetch_with(OBJECT, WINDOW, HASTY, |asked| or_nack(&store, asked));
    assert_eq!(outcome.fails("/a/v=1/seg=1 is damaged"), "0,");
}

#[test]
fn a_digest_is_checked_however_its_signature_type_is_written() {
    let info = element(22, &element(27, &[0, 0]));
    let body = [
        element(7, name("/a").as_bytes()),
        info,
        element(23, &[0; 32]),
    ];
    assert!(
        Data::parse(&element(6, &body.concat()))
            .unwrap()
            .is_corrupt()
    );
}

#[test]
fn a_nack_with_another_nonce_is_ignored() {
    let store = segments(OBJECT, 3);
    let outcome = fetch(OBJECT, |asked| {
        let interest = asked.interest();
        let other = interest.forwarded(interest.nonce.unwrap().map(|byte| !byte), 0);
        [
            vec![nacked(&other, nack::NO_ROUTE)],
            or_silence(&store, asked),
        ]
        .concat()
    });
    outcome.is(&content(3));
}

/// Fetches five segments, where the first Interest for each after segment 0 gets `setback`.
fn after_setbacks(setback: impl Fn(&Packet) -> Wires) -> Progress {
    let store = claiming(&[Some(4); 5]);
    let (mut seen, mut nonces) = (BTreeSet::from([Some(0)]), BTreeSet::new());
    let outcome = fetch(OBJECT, |asked| {
        assert!(nonces.insert(asked.interest().nonce));
        if seen.insert(number(asked)) {
            setback(asked)
        } else {
            or_silence(&store, asked)
        }
    });
    let progress = outcome.is(&content(5));
    assert!(progress.retransmissions >= 4);
    progress
}

#[test]
fn losses_and_nacks_are_retried_and_those_of_congestion_shrink_the_window() {
    let nack_with = |reason| after_setbacks(|asked| vec![nacked(&asked.wire, reason)]);
    for (progress, decreases) in [
        (after_setbacks(|_| vec![]), 1),
        (nack_with(nack::CONGESTION), 1),
        (nack_with(nack::DUPLICATE), 0),
    ] {
        // A stall of the producer adds timeouts, and each of those may add a decrease.
        let allowed = decreases..=decreases + progress.retransmissions - 4;
        assert!(allowed.contains(&progress.window_decreases), "{progress:?}");
    }
}

#[test]
fn marks_halve_the_window_once_each_round_trip() {
    let mut store = claiming(&[Some(8); 9]);
    for wire in &mut store[1..] {
        *wire = marked(wire);
    }
    let mut burst = in_one_burst(8, &store);
    let outcome = fetch(OBJECT, |asked| match number(asked) {
        Some(1..) => burst(asked),
        _ => vec![store[0].clone()],
    });
    let progress = outcome.is(&content(9));
    let allowed = 1..=1 + progress.retransmissions;
    assert!(allowed.contains(&progress.window_decreases), "{progress:?}");

    let store = claiming(&[Some(59); 60]);
    let outcome = fetch(OBJECT, |asked| vec![marked(&find(&store, asked).unwrap())]);
    assert!(outcome.is(&content(60)).window_decreases > 5);
}

#[test]
fn fragments_are_reassembled_and_each_is_acknowledged() {
    const TX_SEQUENCE: [u8; 4] = [253, 3, 72, 8];
    let store = claiming(&[Some(2); 3]);
    let (mut sequence, mut acks) = (0_u64, BTreeSet::new());
    let outcome = fetch(OBJECT, |asked| {
        if asked.frame().payload.is_empty() {
            acks.insert(asked.wire.clone());
            return vec![];
        }
        let wire = find(&store, asked).unwrap();
        let (head, tail) = wire.split_at(20);
        sequence += 2;
        let fragment = |(index, piece): (u8, &[u8])| {
            let number = (sequence + u64::from(index)).to_be_bytes();
            let place = [
                element(81, &number),
                element(82, &[index]),
                element(83, &[2]),
            ];
            let fields = [
                &place.concat()[..],
                &TX_SEQUENCE,
                &number,
                &element(80, piece),
            ];
            element(100, &fields.concat())
        };
        [(1, tail), (0, head)].map(fragment).to_vec()
    });
    outcome.is(&content(3));
    assert!((2..6_u64).all(|number| acks.contains(&ack(number.to_be_bytes()))));
}

#[test]
fn an_output_that_blocks_does_not_use_up_the_patience() {
    struct Slow(Vec<u8>);
    impl Write for Slow {
        fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
            if bytes == b"1," {
                std::thread::sleep(HASTY + Duration::from_millis(200));
            }
            self.0.write(bytes)
        }

        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }
    let (producer, store) = (Peer::default(), claiming(&[Some(9); 10]));
    let mut fetcher = Fetcher::connect(producer.address(), WINDOW, HASTY).unwrap();
    let consumer = std::thread::spawn(move || {
        let mut out = Slow(Vec::new());
        fetcher
            .fetch(&name(OBJECT), &mut out, |_| ())
            .map(|_| out.0)
    });
    while !consumer.is_finished() {
        if let Some(asked) = producer.poll(Duration::from_millis(10)) {
            producer.send(asked.from, &find(&store, &asked).unwrap());
        }
    }
    assert_eq!(consumer.join().unwrap().unwrap(), content(10).as_bytes());
}
