//! How long a connection may outlive the line of the secret file that it was made under.

use std::cell::Cell;
use std::time::{Duration, Instant};

use crate::keyring::{Credential, Secrets};

const GRACE: Duration = Duration::from_secs(30);

/// What one connection was made under.
pub struct Proof {
    secrets: Secrets,
    credential: Credential,
    void_since: Cell<Option<Instant>>,
}

impl Proof {
    /// That of a connection which was made under `credential`.
    pub fn new(secrets: Secrets, credential: Credential) -> Self {
        Self {
            secrets,
            credential,
            void_since: Cell::new(None),
        }
    }

    /// Whether the secret file has dropped it. The connection may then begin nothing new.
    #[inline]
    pub fn is_void(&self) -> bool {
        !self.secrets.keyring().accepts(self.credential)
    }

    /// Whether what is under way must end too: half a minute after a call first found it void.
    pub fn has_expired(&self, now: Instant) -> bool {
        let since = (self.is_void()).then(|| self.void_since.get().unwrap_or(now));
        self.void_since.set(since);
        since.is_some_and(|since| now >= since + GRACE)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Keyring;

    #[test]
    fn the_grace_runs_from_when_the_line_is_dropped() {
        let (secrets, start) = (Secrets::default(), Instant::now());
        let proof = Proof::new(secrets.clone(), Credential::Plain);
        assert!(!proof.is_void() && !proof.has_expired(start));
        secrets.replace(Keyring::parse(&[b'a'; 32]).unwrap());
        assert!(proof.is_void() && !proof.has_expired(start + GRACE));
        assert!(proof.has_expired(start + 2 * GRACE));
    }
}
