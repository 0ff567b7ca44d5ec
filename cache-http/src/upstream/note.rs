//! The fields that nodes add to what they send each other.

use cache_policy::strategy::Note;

use crate::semantics::fields::split_once;
use crate::semantics::headers::{Fields, Headers};

/// In a request: the scheme that the client used, and its purpose.
pub(crate) const PURPOSE_FIELD: &str = "Hashroute-Errand";
/// In a response: the strategy's note.
pub(crate) const NOTE_FIELD: &str = "Hashroute-Note";

/// What one node asks of another.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Purpose {
    /// Answer as the strategy says.
    Get(Note),
    /// Answer from the store or not at all.
    Peek,
    /// Remove the URL. Only nodes that keep no log of invalidations send this, or are sent it.
    Invalidate,
    /// The same, and tell its previous home.
    InvalidateAtHome,
}

impl Purpose {
    /// The purpose, and whether the client used TLS.
    #[inline]
    pub(crate) fn read(field: &[u8]) -> Option<(Self, bool)> {
        let (scheme, purpose) = split_once(field, b' ')?;
        let purpose = match purpose {
            b"peek" => Self::Peek,
            b"invalidate" => Self::Invalidate,
            b"invalidate-at-home" => Self::InvalidateAtHome,
            _ => Self::Get(read_note(purpose.strip_prefix(b"get ")?)?),
        };
        Some((purpose, scheme == b"https"))
    }

    pub(super) fn to_field(self, secure: bool) -> Vec<u8> {
        let scheme: &[u8] = if secure { b"https " } else { b"http " };
        match self {
            Self::Get(note) => [scheme, b"get ", &write_note(note)].concat(),
            Self::Peek => [scheme, b"peek"].concat(),
            Self::Invalidate => [scheme, b"invalidate"].concat(),
            Self::InvalidateAtHome => [scheme, b"invalidate-at-home"].concat(),
        }
    }
}

pub(crate) fn write_note(note: Note) -> [u8; 2 * Note::LEN] {
    let mut text = [0; 2 * Note::LEN];
    hex::encode_to_slice(note.to_bytes(), &mut text).expect("two digits a byte");
    text
}

fn read_note(text: &[u8]) -> Option<Note> {
    let mut bytes = [0; Note::LEN];
    hex::decode_to_slice(text, &mut bytes).ok()?;
    Note::from_bytes(&bytes)
}

pub(super) fn of_response(headers: &Headers) -> Option<Note> {
    headers.lines(NOTE_FIELD).find_map(read_note)
}
