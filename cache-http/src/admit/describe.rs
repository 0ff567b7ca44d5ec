//! Reads what upstream sent as part or all of one response.

use std::ops::Range;

use http::StatusCode;

use crate::meta::{CacheMeta, CachedResponse, Slices};
use crate::semantics::fields::{content_length, has_token};
use crate::semantics::freshness::Freshness;
use crate::semantics::headers::Headers;
use crate::semantics::{conditional, range};

/// A response from upstream that has not been through [`super::admit`].
pub(crate) struct Candidate {
    /// It has no lifetime yet.
    pub(crate) response: CachedResponse,
    /// The bytes of its body that came, up to `u64::MAX` if the length is unknown. A 304 has none.
    pub(crate) bytes: Option<Range<u64>>,
}

impl Candidate {
    /// `stored` after a 304 with these fields.
    pub(crate) fn freshened(stored: &CachedResponse, news: &Headers, now: u64) -> Self {
        let response = CachedResponse {
            meta: CacheMeta {
                freshness: for_one_use(now),
                is_copy: false,
                ..stored.meta
            },
            headers: conditional::freshened(&stored.headers, news),
            body: stored.body.clone(),
        };
        Self {
            response,
            bytes: None,
        }
    }

    /// Any other answer to a GET, unless it contradicts itself or has several parts. It gets the
    /// slices of `stored` if it is of that version, so that none is fetched twice.
    pub(crate) fn new(
        (status, headers): (StatusCode, &Headers),
        stored: Option<&CachedResponse>,
        new_slices: Slices,
        now: u64,
    ) -> Option<Self> {
        let (bytes, len) = extent(status, headers)?;
        let is_partial = status == StatusCode::PARTIAL_CONTENT;
        let offers_ranges = is_partial
            || (status == StatusCode::OK && has_token(headers, "accept-ranges", "bytes"));
        let is_same = |old: &&CachedResponse| {
            old.meta.len == len && conditional::is_same_version(&old.headers, headers)
        };
        let meta = CacheMeta {
            status: if is_partial { StatusCode::OK } else { status },
            freshness: for_one_use(now),
            len,
            slices: stored
                .filter(is_same)
                .map_or(new_slices, |old| old.meta.slices),
            is_resumable: offers_ranges
                && len.is_some()
                && conditional::strong_validator(headers).is_some(),
            is_private: false,
            is_copy: false,
        };
        let mut headers = headers.clone();
        headers.remove("content-length");
        if is_partial {
            headers.remove("content-range");
            range::remove_digests(&mut headers);
        }
        let response = CachedResponse {
            meta,
            headers,
            body: None,
        };
        Some(Self {
            response,
            bytes: Some(bytes),
        })
    }

    /// The same as a copy of the home's `version`, which is older than `Age` says by `age_fraction`.
    pub(crate) fn into_copy(mut self, version: u64, age_fraction: u16) -> Self {
        let meta = &mut self.response.meta;
        meta.is_copy = true;
        meta.slices = Slices::of_version(version, meta.slices.len);
        meta.freshness.initial_age = age_fraction.into();
        self
    }

    /// Whether the store could hold it: whole, or as slices of which the rest can be fetched.
    pub(super) fn is_complete_enough(&self) -> bool {
        let meta = &self.response.meta;
        let is_whole = |bytes: &Range<u64>| *bytes == (0..meta.len.unwrap_or(u64::MAX));
        self.bytes.as_ref().is_none_or(is_whole) || (meta.is_resumable && meta.is_sliced())
    }
}

fn for_one_use(now: u64) -> Freshness {
    Freshness {
        received_at: now,
        ..Freshness::default()
    }
}

/// The bytes that a response holds, and the length of the whole.
fn extent(status: StatusCode, headers: &Headers) -> Option<(Range<u64>, Option<u64>)> {
    let len = content_length(headers);
    match status {
        StatusCode::NO_CONTENT => Some((0..0, Some(0))),
        StatusCode::PARTIAL_CONTENT => {
            let (bytes, whole) = range::delivered(headers)?;
            let agrees = len.is_none_or(|len| len == bytes.end - bytes.start);
            agrees.then_some((bytes, Some(whole)))
        }
        _ => Some((0..len.unwrap_or(u64::MAX), len)),
    }
}
