//! Answers a plain HTTP/1.1 GET for a fresh response, without allocating. Whatever has a body, a
//! condition or anything else to weigh is left to hyper and the cache proper.

use std::cell::{Cell, RefCell};
use std::io;
use std::mem::MaybeUninit;
use std::rc::Rc;

use cache_node::Object;
use cache_policy::strategy::Note;
use cache_store::now_ms;
use cluster::HttpUrl;
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, Version};
use httparse::{Header, Status};

use super::buffers::{Stream, write_now};
use super::connection::MAX_HEAD_BYTES;
use super::sliced::SlicedHit;
use super::{Door, Peer};
use crate::Counter;
use crate::access_log::Line;
use crate::ask::{Ask, is_rewritten};
use crate::cache::reader::Source;
use crate::cache::record::{self, RawResponse, Record};
use crate::cache::storage::Found;
use crate::reply::ttl;
use crate::rules::fields::Fields;
use crate::upstream::member::{ERRAND_FIELD, Errand, NOTE_FIELD, write_note};
use crate::worker::{Begun, Start};

/// As many as hyper takes.
const MAX_FIELDS: usize = 100;
/// A body up to this long is copied behind its head, which costs less than a second buffer does.
const COPIED_BYTES: usize = 4096;

/// What became of the request at the start of a connection's unread bytes. `len` is its length.
pub(super) enum Turn {
    Incomplete,
    /// The socket has taken the response, but for `rest`.
    Answered {
        len: usize,
        rest: Vec<u8>,
    },
    Sliced {
        len: usize,
        hit: Box<SlicedHit>,
    },
    /// hyper is to answer it, going on from what has `begun`.
    Lend {
        len: usize,
        begun: Option<Box<Prelude>>,
    },
    /// Only hyper may judge where it ends, so hyper keeps the connection.
    GiveAway,
}

/// What was done for a request before it proved to be no plain hit.
pub(super) struct Prelude {
    pub(super) begun: Begun,
    /// The key that was looked up last, unless the look-up must be made again.
    pub(super) key: Option<Vec<u8>>,
}

#[derive(Default)]
struct Scratch {
    url: HttpUrl,
    key: Vec<u8>,
    head: Vec<u8>,
}

thread_local! {
    static SCRATCH: RefCell<Scratch> = RefCell::default();
}

/// What the fields of a request mean for its way.
#[derive(Default)]
struct Survey<'a> {
    host: Option<&'a [u8]>,
    errand: Option<&'a [u8]>,
    is_special: bool,
    goes_past_head: bool,
}

impl<'a> Survey<'a> {
    #[inline]
    fn of(fields: &[Header<'a>], loop_mark: &str) -> Self {
        let mut survey = Self::default();
        for &Header { name, value } in fields {
            let is = |known: &str| name.eq_ignore_ascii_case(known);
            if is("host") {
                survey.is_special |= survey.host.replace(value).is_some();
            } else if is("connection") {
                survey.is_special |= !value.eq_ignore_ascii_case(b"keep-alive");
            } else if is("content-length") || is("transfer-encoding") || is("upgrade") {
                survey.goes_past_head = true;
            } else if is(ERRAND_FIELD) {
                survey.errand = Some(value);
            } else if is("cdn-loop") {
                survey.is_special |= String::from_utf8_lossy(value).contains(loop_mark);
            } else {
                let is_condition = name
                    .get(..3)
                    .is_some_and(|start| start.eq_ignore_ascii_case("if-"));
                survey.is_special |= is_condition || is("range") || is("cache-control");
            }
        }
        survey
    }
}

pub(super) fn take_turn(peer: &Peer, stream: &mut impl Stream, unread: &[u8]) -> io::Result<Turn> {
    let mut fields = [const { MaybeUninit::uninit() }; MAX_FIELDS];
    let mut request = httparse::Request::new(&mut []);
    let bounded = &unread[..unread.len().min(MAX_HEAD_BYTES)];
    let len = match request.parse_with_uninit_headers(bounded, &mut fields) {
        Ok(Status::Complete(len)) => len,
        Ok(Status::Partial) => return Ok(Turn::Incomplete),
        Err(_) => return Ok(Turn::GiveAway),
    };
    peer.activity.is_past_head.set(true);
    let survey = Survey::of(request.headers, &peer.worker.shared.loop_mark);
    if survey.goes_past_head {
        return Ok(Turn::GiveAway);
    }
    let target = request.path.unwrap_or_default().as_bytes();
    let is_plain = request.method == Some("GET")
        && request.version == Some(1)
        && target.starts_with(b"/")
        && !survey.is_special;
    let errand = match peer.door {
        Door::Members => survey.errand.and_then(Errand::read),
        door => Some((Errand::Get(Note::default()), door == Door::Https)),
    };
    SCRATCH.with_borrow_mut(|scratch| match (survey.host, errand) {
        (Some(host), Some((Errand::Get(note), secure)))
            if is_plain && scratch.url.set(secure, host, target).is_ok() =>
        {
            scratch.look_up(peer, stream, (request.headers, len), note)
        }
        _ => Ok(Turn::Lend { len, begun: None }),
    })
}

impl Scratch {
    #[inline]
    fn look_up(
        &mut self,
        peer: &Peer,
        stream: &mut impl Stream,
        (fields, len): (&[Header<'_>], usize),
        note: Note,
    ) -> io::Result<Turn> {
        let (worker, site) = (&peer.worker, peer.worker.site());
        if !site.origins.serve(&self.url) {
            return Ok(Turn::Lend { len, begun: None });
        }
        let hash = self.url.steering_hash(site.config.seed);
        record::write_key(&mut self.key, &self.url);
        let url_key_len = self.key.len();
        let request = OwnFields {
            fields,
            misleads: Cell::new(false),
        };
        let begun = worker.begin(hash, &mut self.key, note, &request);
        let (url_key, now) = (&self.key[..url_key_len], now_ms());
        let response = match &begun.start {
            Start::Looked(Found::Response(entry)) => Record::read(entry.as_ref()),
            _ => None,
        };
        let response = match response {
            Some(Record::Response(response))
                if !request.misleads.get() && is_ready(peer, &response, url_key, now) =>
            {
                response
            }
            _ => {
                let key = (!request.misleads.get()).then(|| self.key.clone());
                let begun = Some(Box::new(Prelude { begun, key }));
                return Ok(Turn::Lend { len, begun });
            }
        };
        let (facts, bytes) = (response.facts, response.facts.len.unwrap_or(0));
        let object = Object {
            hash,
            store_key: url_key,
            bytes,
        };
        let note = worker.strategy(|strategy, snapshot| strategy.hit(snapshot, object, begun.note));
        peer.count_request();
        worker.count(Counter::Hits);
        write_head(&mut self.head, peer, &response, note, now);
        if facts.is_sliced() {
            let hit = Box::new(self.sliced_hit(peer, fields, &response, begun.note));
            return Ok(Turn::Sliced { len, hit });
        }
        let (copied, apart) = response
            .body
            .split_at(if response.body.len() <= COPIED_BYTES {
                response.body.len()
            } else {
                0
            });
        self.head.extend_from_slice(copied);
        let rest = write_now(stream, &self.head, apart)?;
        if let Some(client) = peer.client() {
            let line = Line {
                client,
                method: "GET",
                url: self.url.as_str(),
                version: Version::HTTP_11,
                fields,
                status: facts.status,
                bytes,
            };
            worker.record(&site, hash, &line);
        }
        Ok(Turn::Answered { len, rest })
    }

    fn sliced_hit(
        &self,
        peer: &Peer,
        fields: &[Header<'_>],
        response: &RawResponse<'_>,
        note: Note,
    ) -> SlicedHit {
        let field = |field: &Header<'_>| {
            let name = HeaderName::from_bytes(field.name.as_bytes()).ok()?;
            Some((name, HeaderValue::from_bytes(field.value).ok()?))
        };
        let headers: HeaderMap = fields.iter().filter_map(field).collect();
        let start = (Method::GET, self.url.clone(), Version::HTTP_11);
        let ask = Ask::new(&peer.worker, start, headers, peer.client());
        ask.note.set(note);
        SlicedHit {
            head: self.head.clone(),
            source: Rc::new(Source {
                ask: Rc::new(ask),
                stored: response.to_owned(),
                key: self.key.clone(),
            }),
        }
    }
}

/// A request's fields as they came.
struct OwnFields<'a> {
    fields: &'a [Header<'a>],
    /// Whether one was asked for that this node changes. Variants are stored by what upstream saw.
    misleads: Cell<bool>,
}

impl Fields for OwnFields<'_> {
    fn lines(&self, name: &str) -> impl Iterator<Item = &[u8]> {
        self.misleads.update(|known| known || is_rewritten(name));
        self.fields.lines(name)
    }
}

/// Whether the response is fresh, here in full, and of a status that has a body.
#[inline]
fn is_ready(peer: &Peer, response: &RawResponse<'_>, url_key: &[u8], now: u64) -> bool {
    let (facts, storage) = (&response.facts, &peer.worker.shared.storage);
    let is_whole = || {
        let bytes = 0..facts.len.unwrap_or(0);
        storage
            .first_slice(url_key, facts.slices, bytes, false)
            .is_none()
    };
    facts.freshness.is_fresh(now)
        && facts.status != StatusCode::NO_CONTENT
        && (!facts.is_sliced() || is_whole())
}

#[inline]
fn write_head(out: &mut Vec<u8>, peer: &Peer, response: &RawResponse<'_>, note: Note, now: u64) {
    let (facts, label) = (&response.facts, peer.worker.shared.label.as_bytes());
    let mut digits = itoa::Buffer::new();
    out.clear();
    let mut add = |text: &[u8]| out.extend_from_slice(text);
    add(b"HTTP/1.1 ");
    add(facts.status.as_str().as_bytes());
    add(b" ");
    add(facts
        .status
        .canonical_reason()
        .unwrap_or_default()
        .as_bytes());
    add(b"\r\n");
    add(response.head);
    add(b"content-length: ");
    add(digits.format(facts.len.unwrap_or(0)).as_bytes());
    add(b"\r\nage: ");
    add(digits.format(facts.freshness.age(now) / 1000).as_bytes());
    add(b"\r\nvia: 1.1 ");
    add(label);
    add(b"\r\ncache-status: ");
    add(label);
    add(b"; hit; ttl=");
    add(digits.format(ttl(&facts.freshness, now)).as_bytes());
    if peer.door == Door::Members {
        add(b"\r\n");
        add(NOTE_FIELD.as_bytes());
        add(b": ");
        add(&write_note(note));
    }
    add(b"\r\n\r\n");
}
