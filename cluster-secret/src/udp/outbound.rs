//! The session in which this member sends to another.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use ring::aead::LessSafeKey;

use super::inbound::{LIFETIME, OFFER_TIME};
use super::wire::{self, Direction, Handshake, Random, SessionId};
use crate::keyring::{Credential, Keyring};
use crate::secret::Secret;

const RENEW_AFTER: Duration = Duration::from_secs(20);
/// Well before the receiver ends it, whose time ran from the offer.
const USABLE: Duration = LIFETIME.saturating_sub(OFFER_TIME.saturating_mul(2));
const HELLO_PAUSE: Duration = Duration::from_millis(20);
/// What waits for a session, and for how long: no longer than the network may delay it.
const MAX_HELD: usize = 16;
const MAX_HOLD: Duration = Duration::from_millis(250);

pub(super) struct Session {
    id: SessionId,
    credential: Credential,
    key: LessSafeKey,
    receivers_run: Random,
    started: Instant,
    next_sequence: AtomicU64,
}

impl Session {
    pub(super) fn seal(&self, datagram: &mut Vec<u8>) {
        let sequence = self.next_sequence.fetch_add(1, Relaxed);
        wire::seal(datagram, &self.key, self.id, sequence);
    }

    /// Whether it is time for the next. It stays in use until that is there.
    pub(super) fn is_due(&self, keyring: &Keyring, now: Instant) -> bool {
        self.credential != keyring.sends() || now >= self.started + RENEW_AFTER
    }
}

#[derive(Default)]
pub(super) struct Outbound {
    session: Option<Arc<Session>>,
    /// This end's half of the next session's id. It starts one session only.
    asked: Option<Random>,
    next_hello: Option<Instant>,
    held: VecDeque<(Vec<u8>, Instant)>,
}

impl Outbound {
    pub(super) fn session(&self, keyring: &Keyring, now: Instant) -> Option<Arc<Session>> {
        let is_usable =
            |one: &Arc<Session>| now < one.started + USABLE && keyring.accepts(one.credential);
        self.session.clone().filter(is_usable)
    }

    /// What to say hello with, unless that has just been done.
    pub(super) fn ask(&mut self, now: Instant) -> Option<SessionId> {
        self.next_hello.is_none_or(|at| now >= at).then(|| {
            self.next_hello = Some(now + HELLO_PAUSE);
            SessionId {
                of_sender: *self.asked.get_or_insert_with(wire::random),
                ..SessionId::default()
            }
        })
    }

    pub(super) fn hold(&mut self, datagram: &[u8], now: Instant) {
        if self.held.len() == MAX_HELD {
            self.held.pop_front();
        }
        self.held.push_back((datagram.to_vec(), now));
    }

    /// Starts the session of a welcome that answers the open hello. Gives what has waited for it.
    pub(super) fn start(
        &mut self,
        welcome: &Handshake,
        secret: &Secret,
        direction: &Direction,
        now: Instant,
    ) -> Option<(Arc<Session>, Vec<Vec<u8>>)> {
        self.asked.take_if(|asked| *asked == welcome.id.of_sender)?;
        let session = self.session.insert(Arc::new(Session {
            id: welcome.id,
            credential: Credential::Secret(secret.fingerprint),
            key: welcome.id.key(secret, direction),
            receivers_run: welcome.run,
            started: now,
            next_sequence: AtomicU64::new(0),
        }));
        let held = self.held.drain(..).filter(|held| now < held.1 + MAX_HOLD);
        Some((session.clone(), held.map(|held| held.0).collect()))
    }

    /// The receiver does not know this session. Says whether that leaves none.
    pub(super) fn forget(&mut self, id: SessionId) -> bool {
        let is_current = self.session.take_if(|session| session.id == id).is_some();
        self.next_hello.take_if(|_| is_current);
        is_current
    }

    /// The receiver has just proved to be in this run. Says whether there is no session with that.
    pub(super) fn follow_run(&mut self, run: Random) -> bool {
        self.session.take_if(|session| session.receivers_run != run);
        self.next_hello.take_if(|_| self.session.is_none());
        self.session.is_none()
    }
}
