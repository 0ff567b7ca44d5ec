//! One invalidation, as it stands in the log.

const CHANGE: u8 = 0;
const PURGE: u8 = 1;
const PURGE_PREFIX: u8 = 2;

pub(super) const MAX_KEY_BYTES: usize = 16 << 10;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Record {
    /// A store key, or the start of some.
    pub(super) key: Vec<u8>,
    pub(super) cause: Cause,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Cause {
    /// The origin has changed or removed it, which revalidating would show too.
    Change,
    /// An operator's purge. Each node that was told of it may log it, under the same `id`.
    Purge { id: u64, as_prefix: bool },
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
            } => key.starts_with(&self.key),
            // The keys of a URL's variants go on after a zero.
            _ => key.strip_prefix(&self.key[..]).is_some_and(|rest| {
                rest.is_empty() || (rest[0] == 0 && !crate::namespace::is_object(key))
            }),
        }
    }

    pub(super) fn to_bytes(&self) -> Vec<u8> {
        let len = (self.key.len() as u16).to_be_bytes();
        match self.cause {
            Cause::Change => [&[CHANGE][..], &len, &self.key].concat(),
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
