//! What the last fetch of a URL says about the next.

use cache_store::now_ms;

use crate::audience::Audience;
use crate::session::Session;

/// How long a URL is expected to stay unshareable, or an origin failing after its timeout.
const UNSHAREABLE_MS: u64 = 120_000;
const FAILING_MS: u64 = 10_000;

/// Whose replies have been unshareable.
#[derive(Clone, Copy)]
enum Whose {
    Own,
    /// Those of some particular audience.
    One,
    /// Those of two, which speaks for all particular ones.
    Several,
}

/// Each spelling and each audience is marked apart, so that private replies leave the others'
/// sharing alone.
fn sharing_hash(session: &Session, whose: Whose) -> u64 {
    let audience = match (whose, session.request.audience()) {
        (Whose::Own, Audience::Particular(digest)) => digest,
        _ => whose as u64,
    };
    let spelling = session.request.spelling();
    session.key.hash
        ^ audience
        ^ spelling.map_or(0, |spelling| xxhash_rust::xxh64::xxh64(spelling, 0))
}

fn is_marked(session: &Session, whose: Whose) -> bool {
    (session.shared().unshareable).has(sharing_hash(session, whose), now_ms())
}

/// Whether the last response to such a request could not be shared, so that none should wait for another.
pub(crate) fn was_unshareable(session: &Session) -> bool {
    is_marked(session, Whose::Own)
        || (session.request.audience() != Audience::Anyone && is_marked(session, Whose::Several))
}

pub(super) fn note_sharing(session: &Session, is_shareable: bool) {
    let until = (!is_shareable).then(|| now_ms() + UNSHAREABLE_MS);
    let mark = |whose| (session.shared().unshareable).set(sharing_hash(session, whose), until);
    if session.request.audience() != Audience::Anyone {
        if is_shareable || (is_marked(session, Whose::One) && !is_marked(session, Whose::Own)) {
            mark(Whose::Several);
        }
        mark(Whose::One);
    }
    mark(Whose::Own);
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
        || routes.is_silent_since(&session.request.url, since)
}

pub(super) fn note_failure(session: &Session, has_failed: bool) {
    let until = has_failed.then(|| now_ms() + failing_ms(session));
    session.shared().failing.set(session.key.hash, until);
}
