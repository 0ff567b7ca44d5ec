//! Why a fetch fails.

use std::io;

use crate::link::nack;
use crate::{Data, Name};

const CONTENT_TYPE_LINK: u64 = 1;
const CONTENT_TYPE_NACK: u64 = 3;

/// Why a fetch failed.
#[derive(Debug, thiserror::Error)]
pub enum FetchError {
    /// Nothing came back in time.
    #[error(
        "no answer for {0}: check that the address is right and that `allow` covers this machine"
    )]
    Timeout(Name),
    /// The network has no such name.
    #[error("{0} was not found (Nack: no route)")]
    NotFound(Name),
    /// A Nack with this other reason came back. Congestion and Duplicate were retried.
    #[error("{} was refused (Nack: {})", .0, reason_text(*.1))]
    Nacked(Name, u64),
    /// The producer answered that it has no such Data.
    #[error("{0} was not found (its producer sent ContentType NACK)")]
    ApplicationNack(Name),
    /// The answer lists other names to ask by.
    #[error("{0} is a list of forwarding hints (ContentType LINK), not content")]
    Link(Name),
    /// Every copy that came was damaged.
    #[error("{0} is damaged: it does not match its SHA-256 digest signature")]
    Corrupt(Name),
    /// The version discovery reply made no sense.
    #[error("the metadata of {0} does not name a version of it")]
    BadMetadata(Name),
    /// The name is a prefix of another object's.
    #[error("{asked} was not found: the answer, {answer}, belongs to another object")]
    OtherObject {
        /// The name asked for.
        asked: Name,
        /// The name of the Data that came.
        answer: Name,
    },
    /// A cache has a copy, but nothing says that it is still the current one.
    #[error("{asked} has no fresh answer, only {answer}, which may be stale")]
    Stale {
        /// The name asked for.
        asked: Name,
        /// The name of the Data that came.
        answer: Name,
    },
    /// A segment says that the object ended before it.
    #[error("{segment} contradicts the segments before it: its FinalBlockId is segment {last}")]
    BadFinalBlockId {
        /// The segment's name.
        segment: Name,
        /// The segment that it calls the last.
        last: u64,
    },
    /// The segments ran out, so the object may be cut short.
    #[error("no FinalBlockId marks the last segment, and the next is missing: {0}")]
    NoFinalBlockId(Box<Self>),
    /// The socket or the output failed.
    #[error(transparent)]
    Io(#[from] io::Error),
}

impl FetchError {
    pub(super) fn of_nack(name: &Name, reason: u64) -> Self {
        match reason {
            nack::NO_ROUTE => Self::NotFound(name.clone()),
            _ => Self::Nacked(name.clone(), reason),
        }
    }

    /// The error, if `data` stands in for the content of `name` and does not hold it.
    pub(super) fn of_content_type(name: &Name, data: &Data<'_>) -> Option<Self> {
        match data.content_type {
            CONTENT_TYPE_LINK => Some(Self::Link(name.clone())),
            CONTENT_TYPE_NACK => Some(Self::ApplicationNack(name.clone())),
            _ => None,
        }
    }
}

fn reason_text(reason: u64) -> String {
    match reason {
        0 => "no reason given".into(),
        nack::CONGESTION => "congestion".into(),
        nack::DUPLICATE => "duplicate".into(),
        _ => format!("reason {reason}"),
    }
}
