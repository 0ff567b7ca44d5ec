//! A response as the cache sees it, whether it is stored or still arriving.

use bytes::Bytes;
use http::StatusCode;

use crate::semantics::freshness::Freshness;
use crate::semantics::headers::Headers;

/// In a stored error that its request may have caused: the shape of that request.
pub(crate) const SHAPE_FIELD: &str = "Hashroute-Shape";

/// All that is known of a response beside its fields.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct CacheMeta {
    pub(crate) status: StatusCode,
    pub(crate) freshness: Freshness,
    /// The length of the whole body. Unknown only while it arrives.
    pub(crate) len: Option<u64>,
    pub(crate) slices: Slices,
    /// Whether the origin can send any part of this very version again.
    pub(crate) is_resumable: bool,
    /// Whether only `share_private` lets others have it.
    pub(crate) is_private: bool,
    /// Whether it was stored as a copy of a hot URL, which holds only while its home confirms it.
    pub(crate) is_copy: bool,
}

/// How a body is cut up, if it is longer than one slice.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Slices {
    /// No other version has it.
    pub(crate) id: u64,
    pub(crate) len: u64,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct CachedResponse {
    pub(crate) meta: CacheMeta,
    /// Those of the whole response, without `Content-Length`.
    pub(crate) headers: Headers,
    /// The body, if it is here whole.
    pub(crate) body: Option<Bytes>,
}

impl CacheMeta {
    /// Whether servers answer so to fields that they cannot make sense of.
    pub(crate) fn may_blame_request(&self) -> bool {
        matches!(self.status.as_u16(), 400 | 500)
    }

    /// The same in a response and in all copies of it, however each store cuts it up.
    pub(crate) fn version(&self) -> u64 {
        self.slices.id ^ self.slices.len
    }

    pub(crate) fn is_sliced(&self) -> bool {
        self.len.is_none_or(|len| len > self.slices.len)
    }
}

impl Slices {
    /// Those of a copy of `version`. Slices of another length get another id, and so never mix.
    pub(crate) fn of_version(version: u64, len: u64) -> Self {
        let id = version ^ len;
        Self { id, len }
    }

    /// Where the slice that holds `offset` starts.
    pub(crate) fn start_of(self, offset: u64) -> u64 {
        offset - offset % self.len
    }
}
