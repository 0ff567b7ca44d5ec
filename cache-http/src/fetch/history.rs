//! What the last fetch of a URL says about the next.

use cache_store::now_ms;

use crate::request::Audience;
use crate::session::Session;

/// How long a URL is expected to stay unshareable, or an origin failing after its timeout.
const UNSHAREABLE_MS: u64 = 120_000;
const FAILING_MS: u64 = 10_000;

/// Requests that tell who sent them are marked apart, so that their private replies leave the others'
/// sharing alone. So is each spelling.
fn sharing_hash(session: &Session) -> u64 {
    let is_particular = session.request.audience() != Audience::Anyone;
    let spelling = session.request.spelling();
    session.key.hash
        ^ u64::from(is_particular)
        ^ spelling.map_or(0, |spelling| xxhash_rust::xxh64::xxh64(spelling, 0))
}

/// Whether the last response to such a request could not be shared, so that none should wait for another.
pub(crate) fn was_unshareable(session: &Session) -> bool {
    session
        .shared()
        .unshareable
        .has(sharing_hash(session), now_ms())
}

pub(super) fn note_sharing(session: &Session, is_shareable: bool) {
    let until = (!is_shareable).then(|| now_ms() + UNSHAREABLE_MS);
    session
        .shared()
        .unshareable
        .set(sharing_hash(session), until);
}

/// The next try may take the origin's whole timeout, and the failure must be remembered through it.
fn failing_ms(session: &Session) -> u64 {
    session.settings().origin_timeout.0.as_millis() as u64 + FAILING_MS
}

/// Whether the last fetch of this URL failed, or all its origins have fallen silent.
pub(crate) fn is_origin_failing(session: &Session) -> bool {
    let (now, routes) = (now_ms(), &session.upstream.setup.routes);
    let since = now.saturating_sub(failing_ms(session));
    session.shared().failing.has(session.key.hash, now)
        || (routes.find(&session.request.url)).is_some_and(|route| route.is_silent_since(since))
}

pub(super) fn note_failure(session: &Session, has_failed: bool) {
    let until = has_failed.then(|| now_ms() + failing_ms(session));
    session.shared().failing.set(session.key.hash, until);
}
