//! Answers a plain HTTP/1.1 GET for a fresh response, without allocating. Whatever has a body, a
//! condition or anything else to weigh is left to the general path.

use std::cell::{Cell, RefCell};
use std::io;
use std::mem::{MaybeUninit, take};
use std::rc::Rc;

use cache_node::Object;
use cache_policy::strategy::{Note, Step};
use cache_store::now_ms;
use cluster::HttpUrl;
use http::{StatusCode, Version};
use httparse::{Header, Status};

use super::buffers::{Stream, write_now};
use super::peer::{Peer, Port};
use super::service::Begun;
use super::sliced::SlicedHit;
use crate::access_log::Line;
use crate::counters::Counter;
use crate::decide::{self, Decision};
use crate::fetch::refill::BodySource;
use crate::http1::head::{self, MAX_FIELDS};
use crate::request::{Request, has_dot_segment};
use crate::semantics::directives::Directives;
use crate::semantics::headers::Fields;
use crate::session::Session;
use crate::store::{RawResponse, Search};
use crate::upstream::note::{NOTE_FIELD, PURPOSE_FIELD, Purpose, write_note};
use crate::{forwarding, key};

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
    /// The general path is to answer it.
    Left(Option<Box<Begun>>),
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

/// A request that has nothing to weigh.
struct Plain<'a> {
    /// The whole head.
    text: &'a [u8],
    fields: &'a [Header<'a>],
    spelling: Option<&'a [u8]>,
    note: Note,
}

/// What the fields of a request mean for its way.
#[derive(Default)]
struct Survey<'a> {
    host: Option<&'a [u8]>,
    purpose: Option<&'a [u8]>,
    is_special: bool,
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
            } else if is(PURPOSE_FIELD) {
                survey.purpose = Some(value);
            } else if is("cdn-loop") {
                survey.is_special |= String::from_utf8_lossy(value).contains(loop_mark);
            } else {
                let is_condition = name
                    .get(..3)
                    .is_some_and(|start| start.eq_ignore_ascii_case("if-"));
                let has_body = is("content-length") || is("transfer-encoding");
                survey.is_special |= is_condition || has_body || is("range") || is("cache-control");
            }
        }
        survey
    }
}

pub(super) fn take_turn(peer: &Peer, stream: &mut impl Stream, unread: &[u8]) -> io::Result<Turn> {
    let mut fields = [const { MaybeUninit::uninit() }; MAX_FIELDS];
    let mut request = httparse::Request::new(&mut []);
    let (max_bytes, _) = peer.head_limits();
    let len = match request
        .parse_with_uninit_headers(&unread[..unread.len().min(max_bytes)], &mut fields)
    {
        Ok(Status::Complete(len)) => len,
        Ok(Status::Partial) if unread.len() < max_bytes => return Ok(Turn::Incomplete),
        _ => return Ok(Turn::Left(None)),
    };
    peer.activity.is_past_head.set(true);
    let survey = Survey::of(request.headers, &peer.worker.shared.loop_mark);
    let target = request.path.unwrap_or_default().as_bytes();
    let is_plain = request.method == Some("GET")
        && request.version == Some(1)
        && target.starts_with(b"/")
        && !survey.is_special
        && peer.refusal().is_none();
    SCRATCH.with_borrow_mut(
        |scratch| match (survey.host, peer.purpose(survey.purpose)) {
            (Some(host), Some((Purpose::Get(note), secure)))
                if is_plain && scratch.url.set(secure, host, target).is_ok() =>
            {
                let spelling =
                    Some(target).filter(|&target| target != scratch.url.target().as_bytes());
                if spelling.is_some_and(|target| target.contains(&b'#') || has_dot_segment(target))
                {
                    return Ok(Turn::Left(None));
                }
                let (text, fields) = (&unread[..len], &*request.headers);
                scratch.look_up(
                    peer,
                    stream,
                    Plain {
                        text,
                        fields,
                        spelling,
                        note,
                    },
                )
            }
            _ => Ok(Turn::Left(None)),
        },
    )
}

impl Scratch {
    #[inline]
    fn look_up(
        &mut self,
        peer: &Peer,
        stream: &mut impl Stream,
        mut request: Plain<'_>,
    ) -> io::Result<Turn> {
        let (worker, upstream) = (&peer.worker, peer.worker.upstream());
        let (setup, storage) = (&*upstream.setup, &worker.shared.storage);
        if setup.routes.find(&self.url).is_none() {
            return Ok(Turn::Left(None));
        }
        let hash = self.url.steering_hash(setup.config.seed);
        key::write(&mut self.key, &self.url);
        let (url_key_len, step) = (
            self.key.len(),
            worker.begin(hash, &self.key, &mut request.note),
        );
        let note = request.note;
        let left = |search| Ok(Turn::Left(Some(Box::new(Begun { note, step, search }))));
        if step != Step::Lookup {
            return left(None);
        }
        let fields = OwnFields {
            fields: request.fields,
            misleads: Cell::new(false),
        };
        let search = storage.search(take(&mut self.key), request.spelling, &fields);
        let (url_key, now) = (&search.key[..url_key_len], now_ms());
        if fields.misleads.get() {
            return left(None);
        }
        let Some(response) = ready_response(peer, &search, url_key, now) else {
            return left(Some(search));
        };
        let (meta, len) = (response.meta, request.text.len());
        let object = Object {
            hash,
            store_key: url_key,
            bytes: meta.len.unwrap_or(0),
        };
        let reply_note = worker.strategy(|strategy, snapshot| strategy.hit(snapshot, object, note));
        peer.count_request();
        worker.count(Counter::Hits);
        write_head(&mut self.head, peer, &response, reply_note, now);
        if meta.is_sliced() {
            let hit = self.sliced_hit(peer, &request, &response, search.key.clone());
            let hit = Box::new(hit.ok_or(io::ErrorKind::InvalidData)?);
            return Ok(Turn::Sliced { len, hit });
        }
        let is_copied = response.body.len() <= COPIED_BYTES;
        let (copied, apart) = response
            .body
            .split_at(usize::from(is_copied) * response.body.len());
        self.head.extend_from_slice(copied);
        let rest = write_now(stream, &self.head, apart)?;
        if let Some(client) = peer.client() {
            let line = Line {
                client,
                method: "GET",
                url: self.url.as_str(),
                version: Version::HTTP_11,
                fields: request.fields,
                status: meta.status,
                bytes: object.bytes,
            };
            worker.record(setup, hash, &line);
        }
        self.key = search.key;
        Ok(Turn::Answered { len, rest })
    }

    /// A slice may be evicted while it is sent, so this needs the request as the general path has it.
    fn sliced_hit(
        &self,
        peer: &Peer,
        plain: &Plain<'_>,
        response: &RawResponse<'_>,
        key: Vec<u8>,
    ) -> Option<SlicedHit> {
        let (head, _) = head::parse_request(plain.text, plain.fields.len()).ok()??;
        let request = Request::new(head, self.url.is_secure(), peer.client()).ok()?;
        let session = Session::new(&peer.worker, request, None);
        session.note.set(plain.note);
        Some(SlicedHit {
            head: self.head.clone(),
            source: Rc::new(BodySource {
                session: Rc::new(session),
                response: response.to_owned(),
                key,
            }),
        })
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
        self.misleads
            .update(|known| known || forwarding::is_rewritten(name));
        self.fields.lines(name)
    }
}

/// The response, if it is to be served, is here in full, and is of a status that has a body.
#[inline]
fn ready_response<'a>(
    peer: &Peer,
    search: &'a Search,
    url_key: &[u8],
    now: u64,
) -> Option<RawResponse<'a>> {
    let storage = &peer.worker.shared.storage;
    let (response, standing) = search.response(storage, now)?;
    let meta = &response.meta;
    let is_whole = || {
        storage
            .first_slice(url_key, meta.slices, 0..meta.len.unwrap_or(0), false)
            .is_none()
    };
    let is_ready = decide::by_freshness(&Directives::default(), &meta.freshness, standing, now)
        == Decision::Serve
        && meta.status != StatusCode::NO_CONTENT
        && !meta.may_blame_request()
        && (!meta.is_sliced() || is_whole());
    is_ready.then_some(response)
}

#[inline]
fn write_head(out: &mut Vec<u8>, peer: &Peer, response: &RawResponse<'_>, note: Note, now: u64) {
    let (meta, label) = (&response.meta, peer.worker.shared.label.as_bytes());
    let mut digits = itoa::Buffer::new();
    out.clear();
    head::write_status_line(out, Version::HTTP_11, meta.status);
    let mut add = |text: &[u8]| out.extend_from_slice(text);
    add(response.head);
    add(b"Age: ");
    add(digits.format(meta.freshness.age(now) / 1000).as_bytes());
    add(b"\r\nContent-Length: ");
    add(digits.format(meta.len.unwrap_or(0)).as_bytes());
    add(b"\r\nVia: 1.1 ");
    add(label);
    add(b"\r\ncache-status: ");
    add(label);
    add(b"; hit; ttl=");
    add(digits.format(meta.freshness.ttl(now)).as_bytes());
    if peer.port == Port::Members {
        add(b"\r\n");
        add(NOTE_FIELD.as_bytes());
        add(b": ");
        add(&write_note(note));
    }
    add(b"\r\n\r\n");
}
