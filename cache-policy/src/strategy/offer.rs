//! What an HTTP response between members says of copies of a hot URL. It travels as the answer's
//! note, which hash-routing otherwise leaves empty.

use super::{Member, Note};

const KIND_SHIFT: u8 = 5;

/// What the node that asked is to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OfferKind {
    /// The URL is hot: ask again, for a copy. There is no body.
    Hot = 1,
    /// Keep this response as a copy.
    Keep = 2,
    /// The copy that it holds is of the present version. This is a 304.
    Confirmed = 3,
    /// Get this version from `source`. There is no body.
    Referral = 4,
    /// The URL is no longer hot: pass this response on, and relay the next.
    Cooled = 5,
}

/// A member's word on a copy of one response.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Offer {
    /// What to do.
    pub kind: OfferKind,
    /// The same in the home's response and in all copies of it, and in no other.
    pub version: u64,
    /// The length of the whole body, to seven digits.
    pub len: u64,
    /// The milliseconds that `Age` drops.
    pub age_fraction: u16,
    /// In a referral, the node to ask.
    pub source: Member,
    /// In a referral, how many nodes stand before the one that asked in the chain.
    pub place: u16,
}

impl Offer {
    /// The offer in an answer's note, if it has one.
    pub fn of(note: Note) -> Option<Self> {
        use OfferKind::{Confirmed, Cooled, Hot, Keep, Referral};
        let is_named = |kind: &OfferKind| *kind as u8 == note.flags >> KIND_SHIFT;
        let kinds = [Hot, Keep, Confirmed, Referral, Cooled];
        Some(Self {
            kind: kinds.into_iter().find(is_named)?,
            version: note.word,
            len: note.amount as u64,
            age_fraction: note.count,
            source: note.member,
            place: note.stride,
        })
    }

    /// The note that carries it.
    pub fn to_note(self) -> Note {
        Note {
            flags: (self.kind as u8) << KIND_SHIFT,
            word: self.version,
            amount: self.len as f32,
            count: self.age_fraction,
            member: self.source,
            stride: self.place,
            ..Note::default()
        }
    }
}
