//! Answers a plain HTTP/1.1 GET for a fresh response, without allocating. Whatever has a body, a
//! condition or anything else to weigh is left to the general path.

use std::cell::{Cell, RefCell};
use std::io;
use std::mem::{MaybeUninit, take};
use std::rc::Rc;

use cache_node::Object;
use cache_policy::strategy::{Note, Step};
use cache_store::now_ms;
use cluster::{HttpUrl, RuleSettings};
use http::{StatusCode, Version};
use httparse::{Header, Status};

use super::buffers::{Stream, write_now};
use super::peer::{Peer, Port, Sender};
use super::service::{self, Begun};
use super::sliced::SlicedHit;
use crate::access_log::Line;
use crate::counters::Counter;
use crate::decide::{self, Decision};
use crate::fetch::refill::BodySource;
use crate::http1::head::{self, MAX_FIELDS};
use crate::request::has_dot_segment;
use crate::semantics::directives::Directives;
use crate::semantics::headers::Fields;
use crate::session::Session;
use crate::store::{RawResponse, Search};
use crate::upstream::Upstream;
use crate::upstream::note::{NOTE_FIELD, Purpose, write_note};
use crate::{forwarding, key, rules};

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
    /// For the key, if the rules make that another URL.
    key_url: HttpUrl,
    buffers: Buffers,
}

#[derive(Default)]
struct Buffers {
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
    sender: Sender,
    url: &'a HttpUrl,
    rules: &'a RuleSettings,
    key: &'a HttpUrl,
    spelling: Option<&'a [u8]>,
    note: Note,
}

/// What the fields of a request mean for its way.
#[derive(Default)]
struct Survey<'a> {
    host: Option<&'a [u8]>,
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
        && !survey.is_special;
    let (fields, upstream) = (&*request.headers, peer.worker.upstream());
    let (setup, left) = (&*upstream.setup, || Ok(Turn::Left(None)));
    let sender = is_plain.then(|| peer.sender(setup, fields)).flatten();
    let (Some(host), Some(sender)) = (survey.host, sender) else {
        return left();
    };
    let (Purpose::Get(note), true) = (sender.purpose, peer.allows(setup, sender)) else {
        return left();
    };
    SCRATCH.with_borrow_mut(
        |Scratch {
             url,
             key_url,
             buffers,
         }| {
            let is_odd = |url: &HttpUrl| {
                target != url.target().as_bytes()
                    && (target.contains(&b'#') || has_dot_segment(target))
            };
            if url.set(sender.is_secure, host, target).is_err()
                || is_odd(url)
                || setup.routes.find(url).is_none()
            {
                return left();
            }
            let cookies = rules::cookie_names(fields, sender.client.is_none());
            let rules = upstream.matcher.borrow_mut().settings(url, cookies).clone();
            if rules.bypass {
                return left();
            }
            let key = rules.key(url, key_url);
            let spelling = rules.spelling(target, url, key);
            let request = Plain {
                text: &unread[..len],
                fields,
                sender,
                url,
                rules: &rules,
                key,
                spelling: spelling.as_deref(),
                note,
            };
            buffers.look_up(peer, &upstream, stream, request)
        },
    )
}

impl Buffers {
    #[inline]
    fn look_up(
        &mut self,
        peer: &Peer,
        upstream: &Rc<Upstream>,
        stream: &mut impl Stream,
        mut request: Plain<'_>,
    ) -> io::Result<Turn> {
        let (worker, setup) = (&peer.worker, &*upstream.setup);
        let hash = request.key.steering_hash(setup.config.seed);
        key::write(&mut self.key, request.key);
        let step = worker.begin(hash, &self.key, &mut request.note);
        let note = request.note;
        let left = |search| {
            Ok(Turn::Left(Some(Box::new(Begun {
                hash,
                note,
                step,
                search,
            }))))
        };
        if step != Step::Lookup {
            return left(None);
        }
        let fields = OwnFields {
            fields: request.fields,
            rules: request.rules,
            misleads: Cell::new(false),
        };
        let (storage, now) = (&worker.shared.storage, now_ms());
        let search = storage.search(take(&mut self.key), request.spelling, &fields);
        if fields.misleads.get() {
            return left(None);
        }
        let Some(response) = ready_response(peer, &search, &request, now) else {
            return left(Some(search));
        };
        let (meta, len) = (response.meta, request.text.len());
        let object = Object {
            hash,
            store_key: search.url_key(),
            bytes: meta.len.unwrap_or(0),
        };
        let reply_note = worker.strategy(|strategy, snapshot| strategy.hit(snapshot, object, note));
        peer.count_request();
        worker.count(Counter::Hits);
        let fields_at = write_head(&mut self.head, peer, &response, reply_note, now);
        let may_have_cookie = request.rules.strip_cookies && setup.config.http.share_cookies;
        if peer.port != Port::Members
            && (may_have_cookie || !request.rules.response_headers.is_empty())
        {
            rules::edit_written_response(&mut self.head, fields_at, request.rules);
        }
        self.head.extend_from_slice(b"\r\n");
        if meta.is_sliced() {
            let hit = self.sliced_hit(peer, upstream, &request, &response, search.key.clone());
            let hit = Box::new(hit.ok_or(io::ErrorKind::InvalidData)?);
            return Ok(Turn::Sliced { len, hit });
        }
        let is_copied = response.body.len() <= COPIED_BYTES;
        let (copied, apart) = response
            .body
            .split_at(usize::from(is_copied) * response.body.len());
        self.head.extend_from_slice(copied);
        let rest = write_now(stream, &self.head, apart)?;
        if let Some(client) = request.sender.client {
            let line = Line {
                client: client.address,
                method: "GET",
                url: request.url.as_str(),
                version: Version::HTTP_11,
                fields: request.fields,
                status: meta.status,
                bytes: object.bytes,
            };
            worker.record(setup, (request.key, hash), &line);
        }
        self.key = search.key;
        Ok(Turn::Answered { len, rest })
    }

    /// A slice may be evicted while it is sent, so this needs the request as the general path has it.
    fn sliced_hit(
        &self,
        peer: &Peer,
        upstream: &Rc<Upstream>,
        plain: &Plain<'_>,
        response: &RawResponse<'_>,
        key: Vec<u8>,
    ) -> Option<SlicedHit> {
        let (head, _) = head::parse_request(plain.text, plain.fields.len()).ok()??;
        let request = service::understand(upstream, plain.sender, head).ok()?;
        let session = Session::new(&peer.worker, upstream.clone(), request, None);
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

/// A request's fields as they came, but for what the rules change.
struct OwnFields<'a> {
    fields: &'a [Header<'a>],
    rules: &'a RuleSettings,
    /// Whether one was asked for that this node changes. Variants are stored by what upstream saw.
    misleads: Cell<bool>,
}

impl Fields for OwnFields<'_> {
    fn lines(&self, name: &str) -> impl Iterator<Item = &[u8]> {
        self.misleads
            .update(|known| known || forwarding::is_rewritten(name));
        let is_replaced = rules::replaces(self.rules, name);
        let own = self.fields.lines(name).filter(move |_| !is_replaced);
        own.chain(rules::replacement(self.rules, name).map(str::as_bytes))
    }
}

/// The response, if it is to be served, is here in full, and is of a status that has a body.
#[inline]
fn ready_response<'a>(
    peer: &Peer,
    search: &'a Search,
    request: &Plain<'_>,
    now: u64,
) -> Option<RawResponse<'a>> {
    let storage = &peer.worker.shared.storage;
    let (response, standing) = search.response(storage, request.rules, now)?;
    let meta = &response.meta;
    let is_whole = || {
        storage
            .first_slice(
                search.url_key(),
                meta.slices,
                0..meta.len.unwrap_or(0),
                false,
            )
            .is_none()
    };
    let is_ready = decide::by_freshness(&Directives::default(), &meta.freshness, standing, now)
        == Decision::Serve
        && meta.status != StatusCode::NO_CONTENT
        && !meta.may_blame_request()
        && (meta.status.is_success() || request.key == request.url)
        && (!meta.is_sliced() || is_whole());
    is_ready.then_some(response)
}

/// Writes all but the empty line at its end, and gives where the fields start.
#[inline]
fn write_head(
    out: &mut Vec<u8>,
    peer: &Peer,
    response: &RawResponse<'_>,
    note: Note,
    now: u64,
) -> usize {
    let (meta, label) = (&response.meta, peer.worker.shared.label.as_bytes());
    let mut digits = itoa::Buffer::new();
    out.clear();
    head::write_status_line(out, Version::HTTP_11, meta.status);
    let fields_at = out.len();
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
    add(b"\r\n");
    fields_at
}
