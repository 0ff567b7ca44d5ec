//! The cache lock, by which concurrent misses share one fetch.

use std::collections::HashMap;
use std::sync::Arc;

use cache_node::invalidation::StorePermit;
use cache_policy::strategy::{Next, Note};
use parking_lot::Mutex;
use tokio::sync::watch;

use super::arriving::ArrivingBody;
use crate::admit::{Admission, Refusal};
use crate::audience::Audience;
use crate::meta::CachedResponse;
use crate::request::Request;
use crate::semantics::vary;
use crate::upstream::Failure;

/// An admitted response that has begun to arrive.
pub(crate) struct Arrival {
    pub(crate) response: CachedResponse,
    /// Its body, if that is on its way too.
    pub(crate) body: Option<Arc<ArrivingBody>>,
    /// What the member that sent it told the strategy.
    pub(crate) note: Option<Note>,
    /// When its fetch began.
    pub(crate) since: u64,
    /// What the request that fetched it had in the fields that it varies by.
    selection: Vec<u8>,
}

/// What a fetch has for those that wait for it.
#[derive(Clone)]
pub(crate) enum Outcome {
    Shared(Arc<Arrival>),
    Refused(Refusal),
    Failed(Failure),
    /// The origin sent an error, in place of which the fetch's own client got stale content.
    ErrorReplaced,
}

/// Requests share a fetch only if they agree in all of this.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct LockKey {
    /// The key that was looked up last.
    pub(crate) key: Vec<u8>,
    pub(crate) spelling: Option<Vec<u8>>,
    /// Kept apart, so that two members never wait for each other.
    pub(crate) next: Next,
    /// Set for a fetch that only requests of this audience may wait for.
    pub(crate) only_for: Option<Audience>,
}

/// The fetches under way at one node, by key and by their permit's epoch.
#[derive(Default)]
pub(crate) struct CacheLocks(Mutex<HashMap<(LockKey, usize), Waiter>>);

/// Held by whoever fetches. Others can wait for its outcome until it is dropped.
pub(crate) struct CacheLock {
    locks: Arc<CacheLocks>,
    name: (LockKey, usize),
    outcome: watch::Sender<Option<Outcome>>,
    /// Its epoch means something only while it is held.
    permit: StorePermit,
}

#[derive(Clone)]
pub(crate) struct Waiter {
    /// That of the request that is fetching.
    pub(crate) audience: Audience,
    outcome: watch::Receiver<Option<Outcome>>,
}

impl CacheLocks {
    /// Takes the lock, or else waits for a fetch that began after the URL's last invalidation.
    pub(crate) fn acquire(
        self: &Arc<Self>,
        key: LockKey,
        audience: Audience,
        permit: &StorePermit,
    ) -> Result<CacheLock, Waiter> {
        let (name, mut table) = ((key, permit.epoch()), self.0.lock());
        if let Some(waiter) = table.get(&name) {
            return Err(waiter.clone());
        }
        let (sender, outcome) = watch::channel(None);
        table.insert(name.clone(), Waiter { audience, outcome });
        Ok(CacheLock {
            locks: self.clone(),
            name,
            outcome: sender,
            permit: permit.clone(),
        })
    }
}

impl CacheLock {
    /// Gives the waiters a response, if its admission lets others have it.
    pub(crate) fn share(
        &self,
        admission: &Admission,
        request: &Request,
        body: Option<Arc<ArrivingBody>>,
        note: Option<Note>,
    ) {
        let response = admission.response();
        self.outcome.send_replace(Some(if admission.is_shareable() {
            Outcome::Shared(Arc::new(Arrival {
                selection: vary::selection(&vary::names(&response.headers), &request.headers),
                response: response.clone(),
                body,
                note,
                since: self.permit.issued_at(),
            }))
        } else {
            Outcome::Refused(Refusal::Unshareable)
        }));
    }

    /// Has later requests wait for this fetch too, after it has itself invalidated its URL.
    pub(crate) fn renew(&mut self, permit: &StorePermit) {
        let (name, mut table) = ((self.name.0.clone(), permit.epoch()), self.locks.0.lock());
        if !table.contains_key(&name)
            && let Some(waiter) = table.remove(&self.name)
        {
            table.insert(name.clone(), waiter);
            (self.name, self.permit) = (name, permit.clone());
        }
    }

    pub(crate) fn refuse(self, refusal: Refusal) {
        self.outcome.send_replace(Some(Outcome::Refused(refusal)));
    }

    pub(crate) fn fail(self, failure: Failure) {
        self.outcome.send_replace(Some(Outcome::Failed(failure)));
    }

    pub(crate) fn replace_error(self) {
        self.outcome.send_replace(Some(Outcome::ErrorReplaced));
    }
}

impl Drop for CacheLock {
    fn drop(&mut self) {
        self.locks.0.lock().remove(&self.name);
    }
}

impl Waiter {
    pub(crate) fn has_outcome(&self) -> bool {
        self.outcome.borrow().is_some()
    }

    /// `None` if the fetch was given up.
    pub(crate) async fn outcome(mut self) -> Option<Outcome> {
        self.outcome.wait_for(Option::is_some).await.ok()?.clone()
    }
}

impl Arrival {
    pub(crate) fn is_selected_by(&self, request: &Request) -> bool {
        let headers = &self.response.headers;
        vary::selection(&vary::names(headers), &request.headers) == self.selection
    }
}
