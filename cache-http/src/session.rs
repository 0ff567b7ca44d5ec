//! One request while it is being answered, and its dealings with the cluster's strategy.

use std::cell::Cell;
use std::rc::Rc;

use cache_node::Object;
use cache_node::invalidation::{Invalidations, StorePermit};
use cache_policy::strategy::{Delivery, Next, Note};
use cluster::HttpSettings;
use http::Method;

use crate::counters::Counter;
use crate::hot::ask::{Ask, Role};
use crate::key::CacheKey;
use crate::meta::CacheMeta;
use crate::request::Request;
use crate::response::InterimSender;
use crate::semantics::conditional::CONDITIONS;
use crate::semantics::directives::Directives;
use crate::shared::Shared;
use crate::store::Storage;
use crate::upstream::Upstream;
use crate::worker::{UnderWay, Worker};

pub(crate) struct Session {
    pub(crate) request: Request,
    pub(crate) key: CacheKey,
    pub(crate) worker: Rc<Worker>,
    pub(crate) upstream: Rc<Upstream>,
    pub(crate) interim: Option<InterimSender>,
    /// Whether a new home is asking for what this node holds, which is none of the strategy's business.
    pub(crate) is_peek: bool,
    /// What the member that sent it wants of copies.
    pub(crate) ask: Option<Ask>,
    pub(crate) role: Cell<Role>,
    pub(crate) note: Cell<Note>,
    /// Where a miss goes, once the strategy has said so.
    pub(crate) next: Cell<Option<Next>>,
    _under_way: UnderWay,
}

impl Session {
    pub(crate) fn new(
        worker: &Rc<Worker>,
        upstream: Rc<Upstream>,
        mut request: Request,
        interim: Option<InterimSender>,
    ) -> Self {
        (request.headers).extend_list("Via", &worker.shared.via(request.version));
        Self {
            key: CacheKey::new(&request.key, upstream.setup.config.seed),
            request,
            worker: worker.clone(),
            upstream,
            interim,
            is_peek: false,
            ask: None,
            role: Cell::default(),
            note: Cell::default(),
            next: Cell::default(),
            _under_way: worker.under_way(),
        }
    }

    /// The same request as a GET that no client waits for.
    pub(crate) fn for_background(&self) -> Self {
        let mut request = self.request.clone();
        if !request.is_signed {
            request.method = Method::GET;
            request.directives = Directives::default();
            for name in CONDITIONS.into_iter().chain(["cache-control"]) {
                request.headers.remove(name);
            }
        }
        Self {
            request,
            key: self.key.clone(),
            worker: self.worker.clone(),
            upstream: self.upstream.clone(),
            interim: None,
            is_peek: false,
            ask: None,
            role: self.role.clone(),
            note: self.note.clone(),
            next: self.next.clone(),
            _under_way: self.worker.under_way(),
        }
    }

    pub(crate) fn is_copier(&self) -> bool {
        matches!(self.role.get(), Role::Copier { .. })
    }

    pub(crate) fn shared(&self) -> &Shared {
        &self.worker.shared
    }

    pub(crate) fn storage(&self) -> &Storage {
        &self.shared().storage
    }

    pub(crate) fn invalidations(&self) -> &Invalidations {
        &self.storage().invalidations
    }

    pub(crate) fn settings(&self) -> &HttpSettings {
        &self.upstream.setup.config.http
    }

    pub(crate) fn permit(&self) -> StorePermit {
        self.invalidations().permit(&self.key.bytes)
    }

    pub(crate) fn count(&self, counter: Counter) {
        self.worker.count(counter);
    }

    fn object(&self, bytes: u64) -> Object<'_> {
        Object {
            hash: self.key.hash,
            store_key: &self.key.bytes,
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
    pub(crate) fn tell_data(&self, meta: &CacheMeta, reply: Option<Note>) -> Delivery {
        let object = self.object(meta.len.unwrap_or(meta.slices.len));
        self.worker
            .strategy(|strategy, snapshot| strategy.data(snapshot, object, self.note.get(), reply))
    }

    /// Tells the strategy that the store has not taken the response.
    pub(crate) fn tell_refused(&self) {
        self.worker
            .strategy(|strategy, _| strategy.gone(self.key.hash));
    }
}
