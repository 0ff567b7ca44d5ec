//! One invalidation, as it stands in the log.

use super::bans::BanKind;
use crate::namespace;

const CHANGE: u8 = 0;
const PURGE: u8 = 1;
const PURGE_PREFIX: u8 = 2;

pub(super) const MAX_KEY_BYTES: usize = 16 << 10;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Record {
    /// A store key, the start of some, or a tag.
    pub(super) key: Vec<u8>,
    pub(super) cause: Cause,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Cause {
    /// The origin has changed or removed it, which revalidating would show too.
    Change,
    /// An operator's purge. Each node that was told of it may log it, under the same `id`.
    Purge { id: u64, as_prefix: bool },
    /// A purge that leaves the entries where they are. Repeating it does no harm.
    Ban(BanKind),
}

impl Record {
    pub(super) const PURGE_OF_ALL: Self = Self {
        key: Vec::new(),
        cause: Cause::Purge {
            id: 0,
            as_prefix: true,
        },
    };

    pub(super) fn covers(&self, key: &[u8]) -> bool {
        match self.cause {
            Cause::Purge {
                as_prefix: true, ..
            }
            | Cause::Ban(BanKind::SoftPrefix) => key.starts_with(&self.key),
            // Any URL may have the tag.
            Cause::Ban(BanKind::Tag | BanKind::SoftTag) => key.starts_with(&[namespace::HTTP]),
            // The keys of a URL's variants go on after a zero.
            _ => key.strip_prefix(&self.key[..]).is_some_and(|rest| {
                rest.is_empty() || (rest[0] == 0 && !namespace::is_object(key))
            }),
        }
    }

    pub(super) fn to_bytes(&self) -> Vec<u8> {
        let len = (self.key.len() as u16).to_be_bytes();
        match self.cause {
            Cause::Change => [&[CHANGE][..], &len, &self.key].concat(),
            Cause::Ban(kind) => [&[kind as u8][..], &len, &self.key].concat(),
            Cause::Purge { id, as_prefix } => {
                let kind = if as_prefix { PURGE_PREFIX } else { PURGE };
                [&[kind][..], &len, &id.to_be_bytes(), &self.key].concat()
            }
        }
    }

    /// Takes a record off the front of `bytes`, if it is all there.
    pub(super) fn take(bytes: &mut &[u8]) -> Option<Self> {
        let (&[kind, high, low], mut rest) = bytes.split_first_chunk()?;
        let cause = if kind == CHANGE {
            Cause::Change
        } else if let Some(kind) = BanKind::of(kind) {
            Cause::Ban(kind)
        } else {
            let id = u64::from_be_bytes(rest.split_off(..8)?.try_into().ok()?);
            let as_prefix = kind != PURGE;
            Cause::Purge { id, as_prefix }
        };
        let key = rest.split_off(..u16::from_be_bytes([high, low]).into())?;
        *bytes = rest;
        let key = key.to_vec();
        Some(Self { key, cause })
    }
}
