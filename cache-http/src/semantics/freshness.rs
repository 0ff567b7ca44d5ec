//! How old a response is, and for how long it may be used.

use std::time::Duration;

use super::date::date_ms;
use super::directives::{Directives, MAX_SECONDS};
use super::fields::{list, number};
use super::headers::Headers;

/// A response's times, in milliseconds.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Freshness {
    /// When it arrived, since 1970.
    pub(crate) received_at: u64,
    pub(crate) initial_age: u64,
    pub(crate) lifetime: u64,
    pub(crate) while_revalidating: u64,
    pub(crate) if_error: u64,
    pub(crate) never_stale: bool,
    /// Whether a rule gave it its lifetime.
    pub(crate) is_by_rule: bool,
}

/// A configured time, as lifetimes are counted.
#[inline]
pub(crate) fn millis(time: Duration) -> u64 {
    time.as_millis().min(u128::from(MAX_SECONDS) * 1000) as u64
}

/// The lifetime that a response states, if it was made at `date`.
pub(crate) fn stated_lifetime(
    response: &Headers,
    directives: &Directives,
    date: u64,
) -> Option<u64> {
    let expires = || {
        let applies = !directives.targeted && response.contains("expires");
        applies.then(|| {
            date_ms(response, "expires")
                .unwrap_or(0)
                .saturating_sub(date)
        })
    };
    directives.s_maxage.or(directives.max_age).or_else(expires)
}

/// RFC 9111, 5.1: the first member of a list counts, and a value that is invalid does not.
pub(crate) fn stated_age(response: &Headers) -> u64 {
    let seconds = list(response, "age").next().and_then(number);
    seconds.unwrap_or(0).min(MAX_SECONDS) * 1000
}

impl Freshness {
    #[inline]
    pub(crate) fn age(&self, now: u64) -> u64 {
        self.initial_age + now.saturating_sub(self.received_at)
    }

    #[inline]
    pub(crate) fn is_fresh(&self, now: u64) -> bool {
        self.age(now) < self.lifetime
    }

    /// Lets it stay fresh no longer than the present rules would, which may not be those it was stored under.
    #[inline]
    pub(crate) fn limit_by_rule(&mut self, lifetime: Option<Duration>) {
        let otherwise = if self.is_by_rule { 0 } else { u64::MAX };
        self.lifetime = self.lifetime.min(lifetime.map_or(otherwise, millis));
    }

    /// Ages it, so that other caches that get it take it to be stale too.
    pub(crate) fn make_stale_at(&mut self, time: u64) {
        self.initial_age += self.lifetime.saturating_sub(self.age(time));
    }

    /// The seconds for which it stays fresh: negative once it is stale.
    #[inline]
    pub(crate) fn ttl(&self, now: u64) -> i64 {
        (self.lifetime / 1000) as i64 - (self.age(now) / 1000) as i64
    }
}
