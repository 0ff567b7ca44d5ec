//! What a member sends with, and what it accepts.

use std::fmt;
use std::sync::Arc;

use arc_swap::{ArcSwap, Guard};

use crate::secret::{Fingerprint, Secret};

/// A line of the secret file, and what a connection or a session was made under.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Credential {
    /// No proof but the address.
    Plain,
    /// Knowledge of this secret.
    Secret(Fingerprint),
}

impl fmt::Display for Credential {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Plain => out.write_str("plain"),
            Self::Secret(fingerprint) => fingerprint.fmt(out),
        }
    }
}

/// The contents of a secret file. The default is that of a cluster with none.
pub struct Keyring {
    /// Never empty.
    pub(crate) credentials: Vec<Credential>,
    pub(crate) secrets: Vec<Secret>,
}

impl Default for Keyring {
    fn default() -> Self {
        Self {
            credentials: vec![Credential::Plain],
            secrets: Vec::new(),
        }
    }
}

impl Keyring {
    /// All that is accepted, starting with what is sent.
    pub fn credentials(&self) -> &[Credential] {
        &self.credentials
    }

    /// What it sends with.
    #[inline]
    pub fn sends(&self) -> Credential {
        self.credentials[0]
    }

    /// Whether that is proof enough.
    #[inline]
    pub fn accepts(&self, credential: Credential) -> bool {
        self.credentials.contains(&credential)
    }

    /// Whether it has any secret.
    #[inline]
    pub fn has_secret(&self) -> bool {
        !self.secrets.is_empty()
    }

    /// The secret that it sends with, unless it sends plain.
    #[inline]
    pub(crate) fn sending_secret(&self) -> Option<&Secret> {
        (self.secrets.first()).filter(|_| self.sends() != Credential::Plain)
    }
}

/// The keyring in force. Its clones all see each change.
#[derive(Clone, Default)]
pub struct Secrets(Arc<ArcSwap<Keyring>>);

impl Secrets {
    /// Starts with this keyring.
    pub fn new(keyring: Keyring) -> Self {
        Self(Arc::new(ArcSwap::from_pointee(keyring)))
    }

    /// The keyring now. It takes no lock, and is for brief use: clone its `Arc` to keep it.
    #[inline]
    pub fn keyring(&self) -> Guard<Arc<Keyring>> {
        self.0.load()
    }

    /// Puts another in force.
    pub fn replace(&self, keyring: Keyring) {
        self.0.store(Arc::new(keyring));
    }
}

/// A secret for each letter, and `plain` for a dash.
#[cfg(test)]
pub(crate) fn keyring(letters: &str) -> Keyring {
    let line = |one: char| {
        if one == '-' {
            "plain".into()
        } else {
            one.to_string().repeat(32)
        }
    };
    let lines: Vec<_> = letters.chars().map(line).collect();
    Keyring::parse(lines.join("\n").as_bytes()).unwrap()
}
