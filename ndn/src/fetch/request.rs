//! One Interest and its retransmissions.

use std::io;
use std::time::{Duration, Instant};

use super::link::Nack;
use super::rtt::{MAX_RTO, MIN_RTO};
use super::{FetchError, Fetcher};
use crate::link::nack;
use crate::{Data, InterestBuilder, Name, name};

/// An answer that asking again may mend.
#[derive(Clone, Copy)]
enum Setback {
    Nack(u64),
    Corrupt,
}

pub(super) struct Request {
    name: Name,
    /// Holds the newest Nonce.
    builder: InterestBuilder,
    sends: u32,
    sent_at: Instant,
    timeout: Duration,
    /// The sum of the timeouts, so that time spent waiting for the window does not count.
    patience_used: Duration,
    setback: Option<Setback>,
    /// Whether anything came back since the last send.
    was_answered: bool,
}

impl Request {
    pub(super) fn new(name: Name, can_be_prefix: bool, must_be_fresh: bool) -> Self {
        Self {
            name,
            builder: InterestBuilder {
                can_be_prefix,
                must_be_fresh,
                ..InterestBuilder::default()
            },
            sends: 0,
            sent_at: Instant::now(),
            timeout: Duration::ZERO,
            patience_used: Duration::ZERO,
            setback: None,
            was_answered: false,
        }
    }

    pub(super) fn name(&self) -> &Name {
        &self.name
    }

    /// Sends it with a new Nonce, or a forwarder would take it for a loop.
    pub(super) fn send(&mut self, fetcher: &Fetcher, now: Instant) -> io::Result<()> {
        let left = fetcher.patience.saturating_sub(self.patience_used);
        let backed_off = (self.timeout * 2).clamp(fetcher.rtt.rto(), MAX_RTO);
        // Backoff must leave tries for a server that comes back near the end.
        self.timeout = backed_off.min((left / 2).max(MIN_RTO));
        self.patience_used += self.timeout;
        (self.sent_at, self.was_answered) = (now, false);
        self.sends = self.sends.saturating_add(1);
        self.builder.nonce = Some(fastrand::u32(..).to_be_bytes());
        fetcher.link.send(&self.builder.encode(&self.name))
    }

    pub(super) fn was_sent(&self) -> bool {
        self.sends > 0
    }

    pub(super) fn is_due(&self, now: Instant) -> bool {
        !self.was_sent() || now >= self.sent_at + self.timeout
    }

    /// Whether it, once due, was met by silence.
    pub(super) fn is_lost(&self) -> bool {
        !self.was_answered
    }

    pub(super) fn has_used(&self, patience: Duration) -> bool {
        self.patience_used >= patience
    }

    pub(super) fn postpone(&mut self, by: Duration) {
        self.sent_at += by;
    }

    /// The round trip, unless the answer may be to either of two sends (Karn's algorithm).
    pub(super) fn rtt(&self, now: Instant) -> Option<Duration> {
        (self.sends == 1).then(|| now.saturating_duration_since(self.sent_at))
    }

    pub(super) fn matches(&self, data: &Data<'_>) -> bool {
        let is_named = match name::split_digest(self.name.as_bytes()) {
            (name, Some(digest)) => data.name == name && data.digest() == *digest,
            (name, None) if self.builder.can_be_prefix => data.name.starts_with(name),
            (name, None) => data.name == name,
        };
        self.was_sent() && is_named
    }

    /// Whether `nack` is for the newest send. An older one's says nothing of how that will fare.
    pub(super) fn is_nacked_by(&self, nack: &Nack) -> bool {
        self.builder.nonce == Some(nack.nonce)
            && name::split_digest(self.name.as_bytes()).0 == nack.name
    }

    /// Notes a Nack, and gives whether to try again. The timer paces that, so Nacks cannot spin it.
    pub(super) fn survives_nack(&mut self, reason: u64) -> bool {
        (self.setback, self.was_answered) = (Some(Setback::Nack(reason)), true);
        matches!(reason, nack::CONGESTION | nack::DUPLICATE)
    }

    pub(super) fn note_corrupt(&mut self) {
        (self.setback, self.was_answered) = (Some(Setback::Corrupt), true);
    }

    /// Why it has brought nothing of `object`.
    pub(super) fn failure(&self, object: &Name) -> FetchError {
        match self.setback {
            None => FetchError::Timeout(object.clone()),
            Some(Setback::Nack(reason)) => FetchError::of_nack(object, reason),
            Some(Setback::Corrupt) => FetchError::Corrupt(object.clone()),
        }
    }
}
