//! What the store holds for HTTP.
//!
//! Under a URL's key stands a response, or the list of fields that its responses vary by. Variants,
//! other spellings and the slices of long bodies stand under keys that extend it with a random id. So
//! two versions never mix, and whatever hung from a removed record is out of reach at once.

use bytes::Bytes;
use http::StatusCode;

use crate::meta::{CacheMeta, CachedResponse, Slices};
use crate::semantics::freshness::Freshness;
use crate::semantics::headers::{Fields, Headers};
use crate::semantics::{tags, vary};

/// Starts what extends a URL's key. No URL holds it.
pub(super) const EXTENSION: u8 = 0;
/// The first byte of a value gives its kind and its format's version.
const RESPONSE_V1: u8 = 1;
const VARIANTS_V1: u8 = 2;
const WORDS: usize = 11;
const NEVER_STALE: u64 = 1;
const RESUMABLE: u64 = 2;
/// Earlier releases lack it, and fetched the normal form on behalf of every spelling.
const FOR_ONE_SPELLING: u64 = 4;
const BY_RULE: u64 = 8;
/// It spares a hit the search for tags. Earlier releases lack it.
const UNTAGGED: u64 = 16;
const PRIVATE: u64 = 32;
const COPY: u64 = 64;

/// The key of the slice that holds `offset`.
pub(super) fn slice_key(url_key: &[u8], slices: Slices, offset: u64) -> Vec<u8> {
    let numbers = [slices.id, offset / slices.len].map(u64::to_be_bytes);
    [url_key, &[EXTENSION, b's'], numbers.as_flattened()].concat()
}

/// Turns a URL's key, whose record has `id`, into the key of another spelling of its target.
pub(super) fn extend_by_spelling(key: &mut Vec<u8>, id: u64, spelling: &[u8]) {
    key.extend([EXTENSION, b't']);
    key.extend(id.to_be_bytes());
    key.extend(spelling);
}

/// A value in the store.
pub(crate) enum Record<'a> {
    Response(RawResponse<'a>),
    Variants(Variants<'a>),
}

/// A response, in the store's own memory.
pub(crate) struct RawResponse<'a> {
    pub(crate) meta: CacheMeta,
    /// The fields, as HTTP/1.1 writes them.
    pub(crate) head: &'a [u8],
    /// The body, unless it is sliced.
    pub(crate) body: &'a [u8],
    is_for_one_spelling: bool,
    is_untagged: bool,
}

#[derive(Clone, Copy)]
pub(crate) struct Variants<'a> {
    pub(crate) id: u64,
    /// As [`vary::names`] gives them.
    pub(crate) names: &'a str,
}

impl<'a> Record<'a> {
    #[inline]
    pub(crate) fn read(value: &'a [u8]) -> Option<Self> {
        match value.split_first()? {
            (&RESPONSE_V1, rest) => RawResponse::read(rest).map(Self::Response),
            (&VARIANTS_V1, rest) => {
                let (id, names) = rest.split_first_chunk()?;
                Some(Self::Variants(Variants {
                    id: u64::from_le_bytes(*id),
                    names: str::from_utf8(names).ok()?,
                }))
            }
            _ => None,
        }
    }

    /// What the keys that hang from it are extended by.
    pub(super) fn id(&self) -> u64 {
        match self {
            Self::Response(response) => response.meta.slices.id,
            Self::Variants(variants) => variants.id,
        }
    }

    pub(super) fn is_for_any_spelling(&self) -> bool {
        matches!(self, Self::Response(response) if !response.is_for_one_spelling)
    }
}

impl Variants<'_> {
    pub(crate) fn to_bytes(self) -> Vec<u8> {
        [
            &[VARIANTS_V1][..],
            &self.id.to_le_bytes(),
            self.names.as_bytes(),
        ]
        .concat()
    }

    /// Turns a URL's key into that of the variant that `request` selects.
    pub(crate) fn extend_key(self, key: &mut Vec<u8>, request: &(impl Fields + ?Sized)) {
        key.extend([EXTENSION, b'v']);
        key.extend(self.id.to_be_bytes());
        vary::write_selection(key, self.names, request);
    }
}

impl<'a> RawResponse<'a> {
    #[inline]
    fn read(bytes: &'a [u8]) -> Option<Self> {
        let (words, rest) = bytes.split_at_checked(WORDS * 8)?;
        let words: &[[u8; 8]; WORDS] = words.as_chunks().0.try_into().ok()?;
        let [
            status,
            flags,
            received_at,
            initial_age,
            lifetime,
            while_revalidating,
            if_error,
            len,
            id,
            slice_len,
            head_len,
        ] = words.map(u64::from_le_bytes);
        let (head, body) = rest.split_at_checked(head_len as usize)?;
        let meta = CacheMeta {
            status: StatusCode::from_u16(status as u16).ok()?,
            freshness: Freshness {
                received_at,
                initial_age,
                lifetime,
                while_revalidating,
                if_error,
                never_stale: flags & NEVER_STALE != 0,
                is_by_rule: flags & BY_RULE != 0,
            },
            len: Some(len),
            slices: Slices { id, len: slice_len },
            is_resumable: flags & RESUMABLE != 0,
            is_private: flags & PRIVATE != 0,
            is_copy: flags & COPY != 0,
        };
        let body_len = if meta.is_sliced() { 0 } else { len };
        (slice_len > 0 && body.len() as u64 == body_len).then_some(Self {
            meta,
            head,
            body,
            is_for_one_spelling: flags & FOR_ONE_SPELLING != 0,
            is_untagged: flags & UNTAGGED != 0,
        })
    }

    #[inline]
    pub(super) fn tags(&self) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        tags::of_written(if self.is_untagged { &[] } else { self.head })
    }

    pub(crate) fn to_owned(&self) -> CachedResponse {
        CachedResponse {
            meta: self.meta,
            headers: Headers::read(&Bytes::copy_from_slice(self.head)),
            body: (!self.meta.is_sliced()).then(|| Bytes::copy_from_slice(self.body)),
        }
    }
}

pub(super) fn response_bytes(meta: &CacheMeta, headers: &Headers, body: Option<&[u8]>) -> Vec<u8> {
    let (freshness, mut head) = (meta.freshness, Vec::new());
    headers.write(&mut head);
    let words: [u64; WORDS] = [
        meta.status.as_u16().into(),
        (u64::from(freshness.never_stale) * NEVER_STALE)
            | (u64::from(meta.is_resumable) * RESUMABLE)
            | (u64::from(freshness.is_by_rule) * BY_RULE)
            | (u64::from(tags::of(headers).next().is_none()) * UNTAGGED)
            | (u64::from(meta.is_private) * PRIVATE)
            | (u64::from(meta.is_copy) * COPY)
            | FOR_ONE_SPELLING,
        freshness.received_at,
        freshness.initial_age,
        freshness.lifetime,
        freshness.while_revalidating,
        freshness.if_error,
        meta.len.unwrap_or(0),
        meta.slices.id,
        meta.slices.len,
        head.len() as u64,
    ];
    let words = words.map(u64::to_le_bytes);
    [
        &[RESPONSE_V1],
        words.as_flattened(),
        &head,
        body.unwrap_or_default(),
    ]
    .concat()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_response_reads_back_whole_or_not_at_all() {
        let stored = CachedResponse {
            meta: CacheMeta {
                status: StatusCode::GONE,
                freshness: Freshness {
                    received_at: 1,
                    initial_age: 2,
                    lifetime: 3,
                    while_revalidating: 4,
                    if_error: 5,
                    never_stale: true,
                    is_by_rule: true,
                },
                len: Some(4),
                slices: Slices { id: 6, len: 7 },
                is_resumable: false,
                is_private: true,
                is_copy: true,
            },
            headers: Headers::of("a: b: é\na: \nc: d"),
            body: Some("body".into()),
        };
        let read = |bytes| match Record::read(bytes)? {
            Record::Response(response) => Some(response.to_owned()),
            Record::Variants(_) => None,
        };
        let bytes = response_bytes(&stored.meta, &stored.headers, stored.body.as_deref());
        assert_eq!(read(&bytes), Some(stored));
        assert!((0..bytes.len()).all(|len| read(&bytes[..len]).is_none()));
    }
}
