//! One document that changes at its origin, beside others that never do.

use std::io;
use std::net::TcpStream;
use std::sync::{Arc, Mutex};

use crate::support::{Cache, FRESH, Gate, Message, Origin, reply};

pub(super) const URL: &str = "http://a.test/doc";
/// The keys of the home of `/doc`, and of `/other`, which never changes.
pub(super) const HOME: &str = "pins = ['http://a.test/doc', 'http://a.test/other']";
pub(super) const LOCAL_COPIES: &str = "tuning = { local_fraction = 0.5 }";

#[derive(Default)]
struct State {
    version: u64,
    tag: u64,
    gone: Option<u16>,
}

/// The body of `/doc` is its version, from 0 on.
pub(super) struct Document {
    pub(super) origin: Origin,
    /// Holds back a PUT that has the field `Slow`.
    pub(super) gate: Gate,
    state: Arc<Mutex<State>>,
}

impl Document {
    pub(super) fn new() -> Self {
        let (gate, state) = (Gate::default(), Arc::<Mutex<State>>::default());
        let shared = (gate.clone(), state.clone());
        Self {
            origin: Origin::start(move |request, out| answer(request, out, &shared.0, &shared.1)),
            gate,
            state,
        }
    }

    /// A cluster in which every node has been asked for both URLs.
    pub(super) fn cached_by(&self, settings: &str, keys: &[&str]) -> Cache {
        let cache = Cache::cluster(&self.origin.url(), settings, keys);
        for node in 0..keys.len() {
            for path in ["/doc", "/other"] {
                cache.get_at(node, path);
                assert!(cache.get_at(node, path).is_hit());
            }
        }
        cache
    }

    pub(super) fn version(&self) -> u64 {
        self.state.lock().unwrap().version
    }

    /// Changes the body and keeps the `ETag`, so that revalidation does not notice.
    pub(super) fn mend(&self) {
        self.state.lock().unwrap().version += 1;
    }

    pub(super) fn delete(&self, status: u16) {
        let mut state = self.state.lock().unwrap();
        state.version += 1;
        state.gone = Some(status);
    }

    pub(super) fn is_current_at(&self, cache: &Cache, node: usize) -> bool {
        cache.get_at(node, "/doc").text() == self.version().to_string()
    }

    #[track_caller]
    pub(super) fn assert_current(&self, response: &Message) {
        assert_eq!(
            response.text(),
            self.version().to_string(),
            "{}",
            response.head
        );
    }

    #[track_caller]
    pub(super) fn assert_current_everywhere(&self, cache: &Cache) {
        for node in 0..cache.nodes.len() {
            self.assert_current(&cache.get_at(node, "/doc"));
        }
    }

    /// The requests for `/other` that reached the origin.
    pub(super) fn requests_for_other(&self) -> Vec<Message> {
        let mut requests = self.origin.requests();
        requests.retain(|request| request.word(1) == "/other");
        requests
    }
}

pub(super) fn put(cache: &Cache, node: usize, path: &str) {
    let mut client = cache.client_of(node);
    client.ask(&format!("PUT {path}"), "Content-Length: 0");
    assert_eq!(client.response().status(), 200);
}

fn answer(
    request: &Message,
    out: &mut TcpStream,
    gate: &Gate,
    state: &Mutex<State>,
) -> io::Result<()> {
    if request.has("slow") {
        gate.wait();
    }
    let (mut state, mut other) = (state.lock().unwrap(), State::default());
    let state = if request.word(1) == "/doc" {
        &mut *state
    } else {
        &mut other
    };
    if request.word(0) == "PUT" {
        state.version += 1;
        state.tag = state.version;
        return reply(out, 200, "", "");
    }
    let (tag, body) = (format!("\"{}\"", state.tag), state.version.to_string());
    let fields = format!("{FRESH}\nETag: {tag}");
    match state.gone {
        Some(status) => reply(out, status, "", body),
        None if request.field("if-none-match") == tag => reply(out, 304, &fields, ""),
        None => reply(out, 200, &fields, body),
    }
}
