//! A stored entry, as a look-up returns it.

use std::fmt;
use std::sync::Arc;

use crate::format::record::Record;
use crate::io::backing::Backing;
use crate::meta::Meta;

/// An entry whose checksum has been verified. `as_ref` gives its value.
///
/// Its bytes stay in place while it lives, whatever is evicted or purged. It also keeps the
/// store's folder locked.
#[derive(Clone)]
pub struct Entry {
    backing: Arc<Backing>,
    key_start: u32,
    value_start: u32,
    value_end: u32,
    meta: Meta,
}

impl Entry {
    /// The entry for `record`, which is at `offset` in `backing`.
    pub(crate) fn new(backing: Arc<Backing>, offset: usize, record: Record) -> Self {
        Self {
            backing,
            key_start: (offset + record.key().start) as u32,
            value_start: (offset + record.value().start) as u32,
            value_end: (offset + record.value().end) as u32,
            meta: record.meta,
        }
    }

    /// The whole key.
    pub fn key(&self) -> &[u8] {
        self.backing
            .bytes(self.key_start as usize..self.value_start as usize)
    }

    /// The times given to `put`.
    pub fn meta(&self) -> Meta {
        self.meta
    }
}

impl AsRef<[u8]> for Entry {
    fn as_ref(&self) -> &[u8] {
        self.backing
            .bytes(self.value_start as usize..self.value_end as usize)
    }
}

impl fmt::Debug for Entry {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            formatter,
            "Entry({}, {} bytes)",
            self.key().escape_ascii(),
            self.as_ref().len()
        )
    }
}
