//! What the store holds for HTTP.
//!
//! Under a URL's key stands a response, or the list of fields that its responses vary by. Variants,
//! and the slices of long bodies, stand under keys that extend it with a random id. So two versions
//! never mix, and whatever hung from a removed record is out of reach at once.

use bytes::Bytes;
use cluster::HttpUrl;
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};

use crate::rules::fields::{Fields, split_once};
use crate::rules::freshness::Freshness;
use crate::rules::vary;

/// Starts what extends a URL's key. No URL holds it.
pub(crate) const EXTENSION: u8 = 0;
/// The first byte of a value gives its kind and its format's version.
const RESPONSE_V1: u8 = 1;
const VARIANTS_V1: u8 = 2;
const WORDS: usize = 11;
const NEVER_STALE: u64 = 1;
const RESUMABLE: u64 = 2;

pub(crate) fn write_key(key: &mut Vec<u8>, url: &HttpUrl) {
    key.clear();
    key.push(cache_node::namespace::HTTP);
    key.extend_from_slice(url.as_str().as_bytes());
}

pub(crate) fn key_of(url: &HttpUrl) -> Vec<u8> {
    let mut key = Vec::with_capacity(1 + url.as_str().len());
    write_key(&mut key, url);
    key
}

/// All that is known of a response beside its fields.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Facts {
    pub(crate) status: StatusCode,
    pub(crate) freshness: Freshness,
    /// The length of the whole body. Unknown only while it arrives.
    pub(crate) len: Option<u64>,
    pub(crate) slices: Slices,
    /// Whether the origin can send any part of this very version again.
    pub(crate) is_resumable: bool,
}

/// How a body is cut up, if it is longer than one slice.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Slices {
    pub(crate) id: u64,
    pub(crate) len: u64,
}

impl Slices {
    /// The key of the slice that holds `offset`.
    pub(crate) fn key(self, url_key: &[u8], offset: u64) -> Vec<u8> {
        let numbers = [self.id, offset / self.len].map(u64::to_be_bytes);
        [url_key, &[EXTENSION, b's'], numbers.as_flattened()].concat()
    }

    /// Where the slice that holds `offset` starts.
    pub(crate) fn start_of(self, offset: u64) -> u64 {
        offset - offset % self.len
    }
}

impl Facts {
    pub(crate) fn is_sliced(&self) -> bool {
        self.len.is_none_or(|len| len > self.slices.len)
    }
}

/// A value in the store.
pub(crate) enum Record<'a> {
    Response(RawResponse<'a>),
    Variants(Variants<'a>),
}

/// A response, in the store's own memory.
pub(crate) struct RawResponse<'a> {
    pub(crate) facts: Facts,
    /// The fields, as HTTP/1.1 writes them.
    pub(crate) head: &'a [u8],
    /// The body, unless it is sliced.
    pub(crate) body: &'a [u8],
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
        let facts = Facts {
            status: StatusCode::from_u16(status as u16).ok()?,
            freshness: Freshness {
                received_at,
                initial_age,
                lifetime,
                while_revalidating,
                if_error,
                never_stale: flags & NEVER_STALE != 0,
            },
            len: Some(len),
            slices: Slices { id, len: slice_len },
            is_resumable: flags & RESUMABLE != 0,
        };
        let body_len = if facts.is_sliced() { 0 } else { len };
        (slice_len > 0 && body.len() as u64 == body_len).then_some(Self { facts, head, body })
    }

    /// A copy, so that a slow client or origin holds none of the store's memory.
    pub(crate) fn to_owned(&self) -> Stored {
        let head = Bytes::copy_from_slice(self.head);
        let field = |line| {
            let (name, value) = split_once(line, b':')?;
            let value = HeaderValue::from_maybe_shared(head.slice_ref(value.trim_ascii()));
            Some((HeaderName::from_bytes(name).ok()?, value.ok()?))
        };
        Stored {
            facts: self.facts,
            headers: head
                .split(|&byte| byte == b'\n')
                .filter_map(field)
                .collect(),
            body: (!self.facts.is_sliced()).then(|| Bytes::copy_from_slice(self.body)),
        }
    }
}

/// A response that is stored, or on its way there.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Stored {
    pub(crate) facts: Facts,
    /// Without `Age` and `Content-Length`.
    pub(crate) headers: HeaderMap,
    /// The body, if it is here whole.
    pub(crate) body: Option<Bytes>,
}

impl Stored {
    pub(crate) fn to_bytes(&self) -> Vec<u8> {
        let Facts {
            freshness, slices, ..
        } = self.facts;
        let fields = self.headers.iter();
        let head: Vec<&[u8]> = fields
            .flat_map(|(name, value)| [name.as_str().as_bytes(), b": ", value.as_bytes(), b"\r\n"])
            .collect();
        let head = head.concat();
        let words: [u64; WORDS] = [
            self.facts.status.as_u16().into(),
            (u64::from(freshness.never_stale) * NEVER_STALE)
                | (u64::from(self.facts.is_resumable) * RESUMABLE),
            freshness.received_at,
            freshness.initial_age,
            freshness.lifetime,
            freshness.while_revalidating,
            freshness.if_error,
            self.facts.len.unwrap_or(0),
            slices.id,
            slices.len,
            head.len() as u64,
        ];
        let (words, body) = (words.map(u64::to_le_bytes), self.body.as_deref());
        [
            &[RESPONSE_V1],
            words.as_flattened(),
            &head,
            body.unwrap_or_default(),
        ]
        .concat()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rules::fields::parse_lines;

    #[test]
    fn a_response_reads_back_whole_or_not_at_all() {
        let stored = Stored {
            facts: Facts {
                status: StatusCode::GONE,
                freshness: Freshness {
                    received_at: 1,
                    initial_age: 2,
                    lifetime: 3,
                    while_revalidating: 4,
                    if_error: 5,
                    never_stale: true,
                },
                len: Some(4),
                slices: Slices { id: 6, len: 7 },
                is_resumable: false,
            },
            headers: parse_lines("a: b: é\na: \nc: d"),
            body: Some("body".into()),
        };
        let read = |bytes| match Record::read(bytes)? {
            Record::Response(response) => Some(response.to_owned()),
            Record::Variants(_) => None,
        };
        let bytes = stored.to_bytes();
        assert_eq!(read(&bytes), Some(stored));
        assert!((0..bytes.len()).all(|len| read(&bytes[..len]).is_none()));
    }
}
