//! The sessions in which one member sends to this one.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use ring::aead::LessSafeKey;

use super::refusal::Refusal;
use super::window::ReplayWindow;
use super::wire::{self, Direction, Random, Sealed, SessionId};
use crate::keyring::{Credential, Keyring};

/// From its offer on. So no message can be held back for longer, and then delivered.
pub(super) const LIFETIME: Duration = Duration::from_mins(1);
/// Every hello in this time gets the same offer, so that replayed ones displace nothing.
pub(super) const OFFER_TIME: Duration = Duration::from_secs(5);
/// For what is still on its way when the next session starts.
const OVERLAP: Duration = Duration::from_secs(5);
/// How long a refusal speaks of a member that has another secret.
const REFUSAL_MEMORY: Duration = Duration::from_secs(3);

struct Session {
    id: SessionId,
    credential: Credential,
    key: LessSafeKey,
    window: Mutex<ReplayWindow>,
}

#[derive(Default)]
struct State {
    /// This end's half of the next session's id, and when it was made. It starts one session only.
    offer: Option<(Random, Instant)>,
    /// The newest and the one before, each with its end.
    sessions: [Option<(Arc<Session>, Instant)>; 2],
    refused_at: Option<Instant>,
}

pub(super) struct Inbound {
    pub(super) direction: Direction,
    state: Mutex<State>,
}

impl Inbound {
    pub(super) fn new(direction: Direction) -> Self {
        let state = Mutex::default();
        Self { direction, state }
    }

    /// What to answer a hello with.
    pub(super) fn offer(&self, now: Instant) -> Random {
        let offer = &mut self.state.lock().offer;
        offer.take_if(|(_, made)| now >= *made + OFFER_TIME);
        offer.get_or_insert_with(|| (wire::random(), now)).0
    }

    /// Opens a datagram, once. The first that is authentic under the offer starts its session.
    pub(super) fn open(
        &self,
        keyring: &Keyring,
        sealed: &Sealed<'_>,
        opened: &mut Vec<u8>,
        now: Instant,
    ) -> Result<(), Refusal> {
        let mut state = self.state.lock();
        let known = state.sessions.iter().flatten().find(|(session, end)| {
            session.id == sealed.id && now < *end && keyring.accepts(session.credential)
        });
        let session = if let Some((session, _)) = known {
            let session = session.clone();
            drop(state);
            (sealed.open(&session.key, opened).then_some(session)).ok_or(Refusal::BadSeal)?
        } else {
            state.start(keyring, &self.direction, sealed, opened, now)?
        };
        let is_new = session.window.lock().admit(sealed.sequence);
        is_new.then_some(()).ok_or(Refusal::Replayed)
    }

    pub(super) fn note_refusal(&self, now: Instant) {
        self.state.lock().refused_at = Some(now);
    }

    /// Whether its address sends what is refused, while it has no session.
    pub(super) fn is_unproven(&self, keyring: &Keyring, now: Instant) -> bool {
        let state = self.state.lock();
        let mut sessions = state.sessions.iter().flatten();
        state.refused_at.is_some_and(|at| now < at + REFUSAL_MEMORY)
            && !sessions.any(|(session, end)| now < *end && keyring.accepts(session.credential))
    }
}

impl State {
    fn start(
        &mut self,
        keyring: &Keyring,
        direction: &Direction,
        sealed: &Sealed<'_>,
        opened: &mut Vec<u8>,
        now: Instant,
    ) -> Result<Arc<Session>, Refusal> {
        let is_open = |&(offer, made): &_| offer == sealed.id.of_receiver && now < made + LIFETIME;
        let (_, made) = self.offer.filter(is_open).ok_or(Refusal::UnknownSession)?;
        let session = keyring.secrets.iter().find_map(|secret| {
            let key = sealed.id.key(secret, direction);
            sealed.open(&key, opened).then(|| Session {
                id: sealed.id,
                credential: Credential::Secret(secret.fingerprint),
                key,
                window: Mutex::default(),
            })
        });
        let session = Arc::new(session.ok_or(Refusal::BadSeal)?);
        let previous = self.sessions[0].take();
        self.offer = None;
        self.sessions = [
            Some((session.clone(), made + LIFETIME)),
            previous.map(|(session, end)| (session, end.min(now + OVERLAP))),
        ];
        Ok(session)
    }
}
