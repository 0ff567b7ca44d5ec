//! One request while it is being answered, and its dealings with the cluster's strategy.

use std::cell::Cell;
use std::net::IpAddr;
use std::rc::Rc;

use cache_node::Object;
use cache_policy::strategy::{Delivery, Next, Note};
use cluster::HttpUrl;
use http::header::{COOKIE, EXPECT, HOST};
use http::{HeaderMap, HeaderValue, Method, Version};

use crate::Counter;
use crate::cache::record::{self, Facts, Stored};
use crate::cache::storage::Storage;
use crate::cache::tickets::Ticket;
use crate::rules::directives::Directives;
use crate::rules::fields::{Fields, extend_list, is_hop_by_hop, strip_hop_by_hop, value};
use crate::shared::Shared;
use crate::site::Site;
use crate::worker::{Slot, Worker};

pub(crate) struct Ask {
    pub(crate) worker: Rc<Worker>,
    pub(crate) site: Rc<Site>,
    pub(crate) method: Method,
    pub(crate) url: HttpUrl,
    /// The URL's key in the store.
    pub(crate) key: Vec<u8>,
    pub(crate) hash: u64,
    /// The fields as they go upstream, without `Host`.
    pub(crate) headers: HeaderMap,
    pub(crate) wishes: Directives,
    /// Whether a new home is asking for what this node holds, which is none of the strategy's business.
    pub(crate) is_peek: bool,
    pub(crate) note: Cell<Note>,
    /// Where a miss goes, once the strategy has said so.
    pub(crate) next: Cell<Option<Next>>,
    _slot: Slot,
}

impl Ask {
    /// The request that came with `headers`, from a `client` or else from a member.
    pub(crate) fn new(
        worker: &Rc<Worker>,
        (method, url, version): (Method, HttpUrl, Version),
        mut headers: HeaderMap,
        client: Option<IpAddr>,
    ) -> Self {
        let site = worker.site();
        strip_hop_by_hop(&mut headers);
        headers.remove(HOST);
        headers.remove(EXPECT);
        if version == Version::HTTP_2 && headers.contains_key(COOKIE) {
            let cookies = headers.lines("cookie").collect::<Vec<_>>().join(&b"; "[..]);
            headers.insert(COOKIE, value(cookies));
        }
        if let Some(client) = client {
            describe_client(&mut headers, client, &url);
        }
        extend_list(&mut headers, "via", &worker.shared.via(version));
        Self {
            key: record::key_of(&url),
            hash: url.steering_hash(site.config.seed),
            wishes: Directives::of(&headers),
            worker: worker.clone(),
            _slot: worker.slot(),
            site,
            method,
            url,
            headers,
            is_peek: false,
            note: Cell::default(),
            next: Cell::default(),
        }
    }

    /// The same request as a plain GET that no client waits for.
    pub(crate) fn for_background(&self) -> Self {
        let mut headers = self.headers.clone();
        headers.remove("cache-control");
        Self {
            worker: self.worker.clone(),
            site: self.site.clone(),
            method: Method::GET,
            url: self.url.clone(),
            key: self.key.clone(),
            hash: self.hash,
            headers,
            wishes: Directives::default(),
            is_peek: false,
            note: self.note.clone(),
            next: self.next.clone(),
            _slot: self.worker.slot(),
        }
    }

    pub(crate) fn shared(&self) -> &Shared {
        &self.worker.shared
    }

    pub(crate) fn storage(&self) -> &Storage {
        &self.shared().storage
    }

    pub(crate) fn ticket(&self) -> Ticket {
        self.storage().tickets.issue(&self.key)
    }

    pub(crate) fn count(&self, counter: Counter) {
        self.worker.count(counter);
    }

    fn object(&self, bytes: u64) -> Object<'_> {
        Object {
            hash: self.hash,
            store_key: &self.key,
            bytes,
        }
    }

    /// Where to fetch from. The first call tells the strategy of the miss.
    pub(crate) fn next(&self) -> Next {
        let next = self.next.get().unwrap_or_else(|| {
            let mut note = self.note.get();
            let next = self
                .worker
                .strategy(|strategy, snapshot| strategy.miss(snapshot, self.object(0), &mut note));
            self.note.set(note);
            next
        });
        self.next.set(Some(next));
        next
    }

    /// Tells the strategy of a hit, and gives the note for the answer.
    pub(crate) fn tell_hit(&self, bytes: u64) -> Note {
        if self.is_peek {
            return Note::default();
        }
        let (object, note) = (self.object(bytes), self.note.get());
        self.worker
            .strategy(|strategy, snapshot| strategy.hit(snapshot, object, note))
    }

    /// Tells the strategy that a response has come, with a member's note or from the origin.
    pub(crate) fn tell_data(&self, facts: &Facts, reply: Option<Note>) -> Delivery {
        let object = self.object(facts.len.unwrap_or(facts.slices.len));
        self.worker
            .strategy(|strategy, snapshot| strategy.data(snapshot, object, self.note.get(), reply))
    }

    /// Stores a response, or tells the strategy that the store would not have it.
    pub(crate) async fn publish(&self, key: &[u8], stored: &Stored, ticket: &Ticket) {
        if !self.storage().publish(key, stored, ticket).await {
            self.worker.strategy(|strategy, _| strategy.gone(self.hash));
        }
    }
}

/// Tells the origin who asked for what. The lists are extended, so only their last member is ours.
fn describe_client(headers: &mut HeaderMap, client: IpAddr, url: &HttpUrl) {
    let (host, scheme) = (
        url.authority(),
        if url.is_secure() { "https" } else { "http" },
    );
    let node = match client {
        IpAddr::V4(address) => address.to_string(),
        IpAddr::V6(address) => format!("\"[{address}]\""),
    };
    // An open quote would swallow our member of the list.
    let is_open =
        |line: &[u8]| line.contains(&b'\\') || line.split(|&byte| byte == b'"').count() % 2 == 0;
    if headers.lines("forwarded").any(is_open) {
        headers.remove("forwarded");
    }
    extend_list(
        headers,
        "forwarded",
        &format!("for={node};host=\"{host}\";proto={scheme}"),
    );
    extend_list(headers, "x-forwarded-for", &client.to_string());
    // Origins build links from these, and they are no part of the key.
    headers.insert("x-forwarded-host", value(host));
    headers.insert("x-forwarded-proto", HeaderValue::from_static(scheme));
}

/// Whether [`Ask::new`] changes the field with this name.
#[inline]
pub(crate) fn is_rewritten(name: &str) -> bool {
    matches!(name, "host" | "via" | "forwarded" | "expect")
        || name.starts_with("x-forwarded-")
        || is_hop_by_hop(name)
}
