//! Answers a plain GET straight from the store, if a fresh response is there in full.

use std::cell::Cell;
use std::io;
use std::mem::take;
use std::rc::Rc;

use cache_node::Object;
use cache_policy::strategy::{Note, Step};
use cache_store::now_ms;
use cluster::{HttpUrl, RuleSettings};
use http::{StatusCode, Version};
use httparse::Header;

use super::buffers::{Stream, write_now};
use super::peer::{Peer, Port, Sender};
use super::service::{self, Begun};
use super::sliced::SlicedHit;
use crate::access_log::Line;
use crate::counters::Counter;
use crate::decide::{self, Decision};
use crate::fetch::refill::BodySource;
use crate::hot::ask::{ANY_PLACE, ASK_FIELD, Ask, Role};
use crate::hot::heat::{Demand, Threshold};
use crate::http1::head;
use crate::meta::CacheMeta;
use crate::rules::{self, ResponseEdits};
use crate::semantics::directives::Directives;
use crate::semantics::headers::Fields;
use crate::session::Session;
use crate::store::{RawResponse, Search};
use crate::upstream::Upstream;
use crate::upstream::note::{NOTE_FIELD, write_note};
use crate::worker::Worker;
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

/// A request that has nothing to weigh.
pub(super) struct Plain<'a> {
    /// The whole head.
    pub(super) text: &'a [u8],
    pub(super) fields: &'a [Header<'a>],
    pub(super) sender: Sender,
    pub(super) url: &'a HttpUrl,
    pub(super) rules: &'a RuleSettings,
    pub(super) key: &'a HttpUrl,
    pub(super) spelling: Option<&'a [u8]>,
    pub(super) note: Note,
}

/// Memory that one hit leaves for the next.
#[derive(Default)]
pub(super) struct Buffers {
    key: Vec<u8>,
    head: Vec<u8>,
}

impl Buffers {
    #[inline]
    pub(super) fn look_up(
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
        let (shared, now) = (&*worker.shared, now_ms());
        let copied = match step {
            Step::Lookup => None,
            Step::Pass(_) => match shared.copies.get(hash, now) {
                Some(copied) if request.sender.client.is_some() => Some(copied),
                _ => return left(None),
            },
        };
        let fields = OwnFields {
            fields: request.fields,
            rules: request.rules,
            misleads: Cell::new(false),
        };
        let search = shared
            .storage
            .search(take(&mut self.key), request.spelling, &fields);
        if fields.misleads.get() {
            return left(None);
        }
        let Some(response) = ready_response(peer, &search, &request, copied.is_some(), now) else {
            return left(Some(search));
        };
        let (meta, len) = (response.meta, request.text.len());
        let object = Object {
            hash,
            store_key: search.url_key(),
            bytes: meta.len.unwrap_or(0),
        };
        if let Some(copied) = copied {
            copied.count(object.bytes);
            worker.count(Counter::CopyHits);
        } else if !count_at_home(worker, &request, &meta, hash, now) {
            return left(Some(search));
        }
        let reply_note = worker.strategy(|strategy, snapshot| strategy.hit(snapshot, object, note));
        peer.count_request();
        worker.count(Counter::Hits);
        let fields_at = write_head(&mut self.head, peer, &response, reply_note, now);
        let may_have_cookie = request.rules.strip_cookies && setup.config.http.share_cookies;
        if peer.port != Port::Members
            && (may_have_cookie || !request.rules.response_headers.is_empty())
        {
            let edits = ResponseEdits::new(request.rules, meta.status, true);
            edits.apply_to_written(&mut self.head, fields_at);
        }
        self.head.extend_from_slice(b"\r\n");
        if meta.is_sliced() {
            let hit = self.sliced_hit(peer, upstream, &request, &response, search.key.clone());
            let hit = Box::new(hit.ok_or(io::ErrorKind::InvalidData)?);
            if let Step::Pass(home) = step {
                let session = &hit.source.session;
                session.next.set(Some(home));
                session.role.set(Role::Copier { below: ANY_PLACE });
            }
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

/// Counts a hit toward its URL's heat, unless the general path is to answer it with an offer. Short
/// hits of the node's own clients are not worth counting: they cost no other node anything.
#[inline]
fn count_at_home(
    worker: &Worker,
    request: &Plain<'_>,
    meta: &CacheMeta,
    hash: u64,
    now: u64,
) -> bool {
    let is_from_member = request.sender.client.is_none();
    if !(is_from_member || meta.is_sliced()) || !worker.copies_hot_urls() {
        return true;
    }
    let (shared, len) = (&worker.shared, meta.len.unwrap_or(0));
    let threshold = Threshold {
        is_bulky: shared.storage.is_bulky(len),
        is_copied: false,
    };
    let ask = (request.fields.lines(ASK_FIELD).next()).filter(|_| is_from_member);
    let is_plain = ask
        .and_then(Ask::read)
        .is_none_or(|ask| ask == Ask::Relay && !shared.heat.is_hot(hash, 0, threshold, now));
    if is_plain {
        shared.heat.add(Some(hash), Demand::one(len), now);
    }
    is_plain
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
    is_copier: bool,
    now: u64,
) -> Option<RawResponse<'a>> {
    let storage = &peer.worker.shared.storage;
    let (response, standing) = search.response(storage, request.rules, now)?;
    let meta = &response.meta;
    let standing = decide::standing_of(meta, standing, is_copier, now);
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
