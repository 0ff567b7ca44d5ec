//! Why a member's message is not taken.

/// A reason to drop a datagram that came from a member's address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// It has no seal, and the secret file does not list `plain`.
    Unsealed,
    /// No listed secret has sealed it, for this sender and this receiver.
    BadSeal,
    /// It has come before.
    Replayed,
    /// Its session has ended, as all do at a restart.
    UnknownSession,
}

impl Refusal {
    /// Every reason.
    pub const ALL: [Self; 4] = [
        Self::Unsealed,
        Self::BadSeal,
        Self::Replayed,
        Self::UnknownSession,
    ];

    /// The name in metrics.
    pub fn label(self) -> &'static str {
        match self {
            Self::Unsealed => "unsealed",
            Self::BadSeal => "bad_seal",
            Self::Replayed => "replayed",
            Self::UnknownSession => "unknown_session",
        }
    }
}
