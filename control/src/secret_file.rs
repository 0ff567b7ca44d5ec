//! Follows the secret file, and says what is in force.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use cluster::Config;
use cluster_secret::{Credential, Keyring, Secrets, is_open_to_all};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::Metrics;

const POLL_INTERVAL: Duration = Duration::from_millis(250);
const PLAIN: &str = "plain";

/// A member's secrets, each by its fingerprint or as `plain`.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(default)]
pub struct SecretStatus {
    /// What it sends with.
    pub sends: String,
    /// All that it accepts.
    pub accepts: Vec<String>,
    /// Why it does not use its secret file as that is now.
    pub refused: Option<String>,
}

/// That of a member with no secret, and of a release that knows of none.
impl Default for SecretStatus {
    fn default() -> Self {
        Self::of(&Keyring::default())
    }
}

impl SecretStatus {
    /// That of a member which has this keyring.
    pub fn of(keyring: &Keyring) -> Self {
        Self {
            sends: keyring.sends().to_string(),
            accepts: keyring
                .credentials()
                .iter()
                .map(ToString::to_string)
                .collect(),
            refused: None,
        }
    }

    /// Whether an address is still proof enough.
    pub fn accepts_plain(&self) -> bool {
        self.accepts.iter().any(|one| one == PLAIN)
    }

    /// The lines of its file, in short.
    pub fn summary(&self) -> String {
        let short = |one: &String| one.chars().take(8).collect();
        self.accepts
            .iter()
            .map(short)
            .collect::<Vec<String>>()
            .join(",")
    }

    pub(crate) fn measure(&self, metrics: &mut Metrics) {
        let lines =
            (self.accepts.iter()).map(|one| ([one.as_str()], f64::from(*one == self.sends)));
        let help =
            "Each secret that it accepts, by fingerprint or as plain: 1 if it sends with it.";
        metrics.gauges("secret_sends", help, ["secret"], lines);
        let help = "1 while it takes only members that prove a secret.";
        metrics.gauge("secret_required", help, (!self.accepts_plain()).into());
        let help = "1 while the secret file is refused.";
        metrics.gauge("secret_file_refused", help, self.refused.is_some().into());
    }
}

struct Followed {
    path: Option<PathBuf>,
    refused: Option<String>,
}

pub(crate) struct SecretFile {
    pub(crate) secrets: Secrets,
    /// Held while the keyring is replaced.
    followed: Mutex<Followed>,
}

impl SecretFile {
    pub(crate) fn open(config: &Config) -> Result<Self> {
        let (path, refused) = (config.secret_file.clone(), None);
        let keyring = Keyring::load(path.as_deref())?;
        let file = Self {
            secrets: Secrets::default(),
            followed: Mutex::new(Followed { path, refused }),
        };
        file.install(&mut file.followed.lock(), keyring);
        Ok(file)
    }

    /// Goes over to the file that `config` names, if that can be read and `apply` succeeds.
    pub(crate) fn switch(&self, config: &Config, apply: impl FnOnce() -> Result<()>) -> Result<()> {
        let path = &config.secret_file;
        if self.followed.lock().path == *path {
            return apply();
        }
        ensure!(
            path.is_some() || self.secrets.keyring().accepts(Credential::Plain),
            "secret_file is gone, which would let anyone pass for a member; to mean that, first add the line `plain` to that file"
        );
        let keyring = Keyring::load(path.as_deref())?;
        apply()?;
        let mut followed = self.followed.lock();
        followed.path.clone_from(path);
        self.install(&mut followed, keyring);
        Ok(())
    }

    fn install(&self, followed: &mut Followed, keyring: Keyring) {
        followed.refused = None;
        if keyring.credentials() == self.secrets.keyring().credentials() {
            return;
        }
        let status = SecretStatus::of(&keyring);
        self.secrets.replace(keyring);
        tracing::info!(
            sends = status.sends,
            accepts = status.accepts.join(","),
            "took up the secrets"
        );
        if let Some(path) = followed.path.as_deref().filter(|path| is_open_to_all(path)) {
            tracing::warn!(path = %path.display(), "every user can read or change the secret file; run chmod o= on it");
        }
    }

    /// Takes the file up once it has read the same twice, since the first half of one that is
    /// being written may well be valid. One that is refused changes nothing. Never returns.
    pub(crate) fn follow(&self) {
        let mut previous = None;
        loop {
            std::thread::sleep(POLL_INTERVAL);
            let path = self.followed.lock().path.clone();
            let read = Keyring::load(path.as_deref()).map_err(|error| format!("{error:#}"));
            let seen = Some(read.as_ref().map(SecretStatus::of).map_err(String::clone));
            let mut followed = self.followed.lock();
            if std::mem::replace(&mut previous, seen.clone()) != seen || followed.path != path {
                continue;
            }
            match read {
                Ok(keyring) => self.install(&mut followed, keyring),
                Err(cause) if followed.refused.as_ref() != Some(&cause) => {
                    tracing::error!(%cause, "refused the secret file; the old secrets stay in force");
                    followed.refused = Some(cause);
                }
                Err(_) => {}
            }
        }
    }

    pub(crate) fn status(&self) -> SecretStatus {
        SecretStatus {
            refused: self.followed.lock().refused.clone(),
            ..SecretStatus::of(&self.secrets.keyring())
        }
    }
}
