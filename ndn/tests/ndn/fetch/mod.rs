//! The fetcher, against producers that the tests script.

mod discovery;
mod pipeline;

use std::time::Duration;

use ndn::fetch::{Fetcher, Progress};
use ndn::link::{Headers, nack};
use ndn::{Data, Name};
use sha2::{Digest, Sha256};
use testkit::{Packet, Peer, name};

const LINK: u8 = 1;
const KEY: u8 = 2;
const NACK: u8 = 3;
const WINDOW: usize = 32;
/// Outlasts any stall of a loaded machine.
const PATIENT: Duration = Duration::from_secs(30);
/// For a fetch that can only end by running out of it.
const HASTY: Duration = Duration::from_secs(2);

type Wires = Vec<Vec<u8>>;

fn element(kind: u8, value: &[u8]) -> Vec<u8> {
    assert!(value.len() < 253);
    [&[kind, value.len() as u8], value].concat()
}

/// A Data packet, with fields that `DataBuilder` does not have.
#[derive(Default)]
struct Draft {
    name: Name,
    content: Vec<u8>,
    content_type: u8,
    is_fresh: bool,
    final_block_id: Option<Name>,
}

fn draft(text: &str, content: impl AsRef<[u8]>) -> Draft {
    Draft {
        name: name(text),
        content: content.as_ref().to_vec(),
        ..Draft::default()
    }
}

impl Draft {
    fn typed(self, content_type: u8) -> Self {
        Self {
            content_type,
            ..self
        }
    }

    fn fresh(self) -> Self {
        Self {
            is_fresh: true,
            ..self
        }
    }

    fn last(self, component: &str) -> Self {
        let final_block_id = Some(name(&format!("/{component}")));
        Self {
            final_block_id,
            ..self
        }
    }

    fn wire(self) -> Vec<u8> {
        let mut meta = element(24, &[self.content_type]);
        if self.is_fresh {
            meta.extend(element(25, &[200]));
        }
        if let Some(last) = self.final_block_id {
            meta.extend(element(26, last.as_bytes()));
        }
        let mut body = [
            element(7, self.name.as_bytes()),
            element(20, &meta),
            element(21, &self.content),
            element(22, &element(27, &[0])),
        ]
        .concat();
        body.extend(element(23, &Sha256::digest(&body)));
        element(6, &body)
    }
}

/// Segments that each hold their number and a comma. Only the last has a `FinalBlockId`.
fn segments(prefix: &str, count: u64) -> Wires {
    let segment = |number| {
        let segment = draft(&format!("{prefix}/seg={number}"), format!("{number},"));
        if number + 1 == count {
            segment.last(&format!("seg={number}"))
        } else {
            segment
        }
        .wire()
    };
    (0..count).map(segment).collect()
}

fn content(count: u64) -> String {
    let pieces: Vec<_> = (0..count).map(|number| format!("{number},")).collect();
    pieces.concat()
}

fn damaged(mut wire: Vec<u8>) -> Vec<u8> {
    *wire.last_mut().unwrap() ^= 1;
    wire
}

fn nacked(interest: &[u8], reason: u64) -> Vec<u8> {
    let headers = Headers {
        nack: Some(reason),
        ..Headers::default()
    };
    headers.frame(interest)
}

fn asked_name(asked: &Packet) -> String {
    Name::from_bytes(asked.interest().name).unwrap().to_string()
}

/// The first of `store` that satisfies the Interest, as a repository would find it.
fn find(store: &[Vec<u8>], asked: &Packet) -> Option<Vec<u8>> {
    let interest = asked.interest();
    let satisfies = |wire: &&Vec<u8>| {
        let data = Data::parse(wire).unwrap();
        interest.matches(&data) && (!interest.must_be_fresh || data.freshness_ms > 0)
    };
    store.iter().find(satisfies).cloned()
}

fn or_silence(store: &[Vec<u8>], asked: &Packet) -> Wires {
    find(store, asked).into_iter().collect()
}

fn or_nack(store: &[Vec<u8>], asked: &Packet) -> Wires {
    vec![find(store, asked).unwrap_or_else(|| nacked(&asked.wire, nack::NO_ROUTE))]
}

struct Outcome {
    written: String,
    result: Result<Progress, String>,
}

impl Outcome {
    #[track_caller]
    fn is(self, content: &str) -> Progress {
        let progress = self.result.unwrap();
        assert_eq!(self.written, content);
        progress
    }

    /// Gives what was written before the failure.
    #[track_caller]
    fn fails(self, cause: &str) -> String {
        let error = self.result.unwrap_err();
        assert!(error.contains(cause), "{error}");
        self.written
    }
}

/// Fetches from a producer that sends what `answer` gives for each datagram.
fn fetch_with(
    text: &str,
    window: usize,
    patience: Duration,
    mut answer: impl FnMut(&Packet) -> Wires,
) -> Outcome {
    let producer = Peer::default();
    let mut fetcher = Fetcher::connect(producer.address(), window, patience).unwrap();
    let object = name(text);
    let consumer = std::thread::spawn(move || {
        let mut out = Vec::new();
        let result = fetcher.fetch(&object, &mut out, |_| ());
        Outcome {
            written: String::from_utf8(out).unwrap(),
            result: result.map_err(|error| error.to_string()),
        }
    });
    loop {
        let is_finished = consumer.is_finished();
        match producer.poll(Duration::from_millis(10)) {
            Some(asked) => {
                for reply in answer(&asked) {
                    producer.send(asked.from, &reply);
                }
            }
            None if is_finished => return consumer.join().unwrap(),
            None => {}
        }
    }
}

fn fetch(text: &str, answer: impl FnMut(&Packet) -> Wires) -> Outcome {
    fetch_with(text, WINDOW, PATIENT, answer)
}

/// Fetches from a producer that has `store` and refuses the rest.
fn fetch_from(text: &str, store: &[Vec<u8>]) -> Outcome {
    fetch(text, |asked| or_nack(store, asked))
}
