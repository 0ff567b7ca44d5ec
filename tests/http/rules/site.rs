//! An origin whose pages a test sets, behind caches of several shapes.

use std::collections::HashMap;
use std::fs;
use std::io;
use std::net::{SocketAddr, TcpStream};
use std::sync::{Arc, Mutex};

use tempfile::NamedTempFile;
use testkit::wait_for;

use crate::support::{Cache, Http2Client, Message, Origin, pattern, reply, send_file_with};

/// The length of a page whose path ends in `.big`: six slices.
pub(super) const LONG: u64 = 700_000;
const SHORT: u64 = 100;
const ALLOW: [&str; 3] = ["127.0.0.1", "198.18.1.0/24", "0.0.0.0/32"];

#[derive(Clone, Copy, Debug)]
pub(super) enum Shape {
    /// `serve --rules`.
    OneBox,
    /// Three nodes, of which the first is home to nothing.
    Relayed,
    /// The same, and each keeps copies for its own clients.
    Copies,
    /// A chain from the first node to the third, in which each stores.
    Tiers,
}

impl Shape {
    /// A cache whose file has these `tables`.
    pub(super) fn start(self, tables: &str, log: Option<&NamedTempFile>) -> Cache {
        let log = log.map(|file| file.path().display());
        let (top, [first, second]) = match self {
            Self::OneBox => {
                let allow = ALLOW.iter().map(|network| format!("--allow={network}"));
                let flags: Vec<_> = allow
                    .chain(log.map(|log| format!("--access-log={log}")))
                    .collect();
                let flags: Vec<_> = flags.iter().map(String::as_str).collect();
                return Cache::with_rules(tables, &flags);
            }
            Self::Relayed => ("", ["weight = 1e-6", ""]),
            Self::Copies => ("tuning = { local_fraction = 0.5 }", ["weight = 1e-6", ""]),
            Self::Tiers => ("strategy = 'lce'", ["parent = 'n1'", "parent = 'n2'"]),
        };
        let log = log
            .map(|log| format!("access_log = '{log}'"))
            .unwrap_or_default();
        let text = format!("allow = {ALLOW:?}\n{top}\n{tables}");
        Cache::from_file(&text, &[&format!("{first}\n{log}"), second, ""])
    }
}

#[derive(Default)]
struct State {
    pages: HashMap<String, (u16, String)>,
    version: u64,
}

/// A page is a 200 that states no lifetime until it is set. A 200 has its version as its `ETag`.
pub(super) struct Pages {
    pub(super) origin: Origin,
    state: Arc<Mutex<State>>,
}

impl Pages {
    pub(super) fn new() -> Self {
        Self::at(([127, 0, 0, 1], 0).into())
    }

    pub(super) fn at(address: SocketAddr) -> Self {
        let state = Arc::<Mutex<State>>::default();
        let shared = state.clone();
        let origin = Origin::start_at(address, move |request, out| answer(request, out, &shared));
        Self { origin, state }
    }

    /// Sets the answer for a target, or for a path with any other query.
    pub(super) fn set(&self, target: &str, status: u16, fields: &str) {
        let page = (status, fields.to_owned());
        self.state
            .lock()
            .unwrap()
            .pages
            .insert(target.to_owned(), page);
    }

    /// Changes every page, and gives the new version.
    pub(super) fn change(&self) -> u64 {
        let mut state = self.state.lock().unwrap();
        state.version += 1;
        state.version
    }

    pub(super) fn last(&self) -> Message {
        self.origin.requests().pop().expect("a request")
    }
}

fn answer(request: &Message, out: &mut TcpStream, state: &Mutex<State>) -> io::Result<()> {
    let target = request.word(1);
    let path = target.split('?').next().unwrap();
    let state = state.lock().unwrap();
    let page = state.pages.get(target).or(state.pages.get(path));
    let ((status, fields), version) =
        (page.cloned().unwrap_or((200, String::new())), state.version);
    drop(state);
    if status != 200 || request.word(0) != "GET" {
        return reply(out, status, &fields, "");
    }
    let (tag, language) = (format!("\"{version}\""), request.field("accept-language"));
    let fields = format!("ETag: {tag}\nMade-For: {language}\n{fields}");
    if request.field("if-none-match") == tag {
        return reply(out, 304, &fields, "");
    }
    let len = if path.split('.').next_back() == Some("big") {
        LONG
    } else {
        SHORT
    };
    send_file_with(request, out, fields.trim_end(), version, len)
}

/// The version of a whole page, whose bytes must be right.
#[track_caller]
pub(super) fn version(response: &Message) -> u64 {
    let len = response.body.len() as u64;
    assert!(
        response.is_whole && [SHORT, LONG].contains(&len),
        "{}",
        response.head
    );
    let version = response.field("etag").trim_matches('"').parse().unwrap();
    assert!(
        response.body == pattern(version, 0..len),
        "{}",
        response.head
    );
    version
}

/// Requests go to the first node.
pub(super) struct Site {
    pub(super) cache: Cache,
    pub(super) pages: Pages,
    log: NamedTempFile,
}

impl Site {
    /// `http` is the file's `[http]` table, in which `ORIGIN` stands for the origin's address.
    pub(super) fn start(shape: Shape, http: &str) -> Self {
        eprintln!("with {shape:?}");
        let (pages, log) = (Pages::new(), NamedTempFile::new().unwrap());
        let tables = format!("[http]\n{http}\n[[origin]]\nprefix = '/'\nurl = 'http://ORIGIN'\n");
        let tables = tables.replace("ORIGIN", &pages.origin.address.to_string());
        let cache = shape.start(&tables, Some(&log));
        Self { cache, pages, log }
    }

    /// One site after another: one box, a cluster that relays, and one that keeps copies.
    pub(super) fn each(http: &str) -> impl Iterator<Item = Self> {
        let shapes = [Shape::OneBox, Shape::Relayed, Shape::Tiers];
        shapes.into_iter().map(|shape| Self::start(shape, http))
    }

    pub(super) fn ask(&self, start: &str, fields: &str) -> Message {
        self.cache.client().ask(start, fields).response()
    }

    pub(super) fn get(&self, target: &str, fields: &str) -> Message {
        self.cache.get(target, fields)
    }

    /// A GET for the fast path, and three for the general one: a range, a condition and HTTP/2.
    pub(super) fn get_each_way(&self, target: &str, fields: &str) -> [Message; 4] {
        let with = |more| self.get(target, format!("{fields}\n{more}").trim());
        let (host, rest) = match fields.strip_prefix("Host: ") {
            Some(all) => all.split_once('\n').unwrap_or((all, "")),
            None => ("a.test", fields),
        };
        [
            with(""),
            with("Range: bytes=0-"),
            with("If-None-Match: \"other\""),
            Http2Client::new(self.cache.nodes[0].http).ask(
                "GET",
                host,
                target.as_bytes(),
                rest,
                b"",
            ),
        ]
    }

    /// Whether a GET reaches the origin.
    pub(super) fn fetches(&self, target: &str, fields: &str) -> bool {
        let before = self.pages.origin.count();
        self.get(target, fields);
        self.pages.origin.count() > before
    }

    /// Whether a GET leaves a response that answers the same request again, on every path.
    #[track_caller]
    pub(super) fn keeps(&self, target: &str, fields: &str) -> bool {
        self.get(target, fields);
        let before = self.pages.origin.count();
        let responses = self.get_each_way(target, fields);
        let hits = responses.each_ref().map(Message::is_hit);
        assert_eq!(
            hits,
            [self.pages.origin.count() == before; 4],
            "{target} {fields}"
        );
        hits[0]
    }

    /// The lifetime of a stored response, rounded up to minutes.
    pub(super) fn minutes(&self, target: &str) -> Option<i64> {
        self.get(target, "").ttl().map(|ttl| (ttl + 59) / 60)
    }

    /// The line of the access log that has `text`.
    pub(super) fn logged(&self, text: &str) -> String {
        wait_for(&format!("{text} in the access log"), || {
            let log = fs::read_to_string(&self.log).unwrap();
            log.lines()
                .find(|line| line.contains(text))
                .map(str::to_owned)
        })
    }
}
