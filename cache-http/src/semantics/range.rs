//! `Range` and `Content-Range`.

use std::ops::Range;

use super::fields::{members, number, split_once};
use super::headers::Headers;

/// A request with more gets the whole body.
const MAX_RANGES: usize = 16;

/// One range, as a client wrote it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Wanted {
    /// From the first byte to before the second, which is `u64::MAX` for "to the end".
    Between(u64, u64),
    /// So many at the end.
    Last(u64),
}

/// The ranges of a request. None if it has no valid `Range`.
pub(crate) fn wanted(request: &Headers) -> Vec<Wanted> {
    let one = |text| match split_once(text, b'-')? {
        (b"", count) => number(count).map(Wanted::Last),
        (first, b"") => Some(Wanted::Between(number(first)?, u64::MAX)),
        (first, last) => {
            let (first, last) = (number(first)?, number(last)?);
            (first <= last).then_some(Wanted::Between(first, last.saturating_add(1)))
        }
    };
    let all = || {
        let (unit, list) = split_once(request.get("range")?, b'=')?;
        let ranges = members(list).map(one).collect::<Option<Vec<_>>>()?;
        (unit.eq_ignore_ascii_case(b"bytes") && ranges.len() <= MAX_RANGES).then_some(ranges)
    };
    all().unwrap_or_default()
}

impl Wanted {
    /// Its bytes in a body of `len`, if it has any.
    pub(crate) fn within(self, len: u64) -> Option<Range<u64>> {
        let bytes = match self {
            Self::Between(start, end) => start..end.min(len),
            Self::Last(count) => len.saturating_sub(count)..len,
        };
        (!bytes.is_empty()).then_some(bytes)
    }

    /// A range that covers all the slices that this one touches.
    pub(crate) fn widened(self, slice_len: u64) -> Self {
        match self {
            Self::Between(start, end) => Self::Between(
                start - start % slice_len,
                end.checked_next_multiple_of(slice_len).unwrap_or(u64::MAX),
            ),
            Self::Last(count) => Self::Last(count.saturating_add(slice_len)),
        }
    }

    pub(crate) fn to_field(self) -> String {
        match self {
            Self::Between(start, u64::MAX) => format!("bytes={start}-"),
            Self::Between(start, end) => format!("bytes={start}-{}", end - 1),
            Self::Last(count) => format!("bytes=-{count}"),
        }
    }
}

/// The bytes that a 206 holds, and the length of the whole.
pub(crate) fn delivered(response: &Headers) -> Option<(Range<u64>, u64)> {
    let text = response.get("content-range")?;
    let (bytes, len) = split_once(text.strip_prefix(b"bytes ")?, b'/')?;
    let (first, last) = split_once(bytes, b'-')?;
    let (first, last, len) = (number(first)?, number(last)?, number(len)?);
    (first <= last && last < len && len < 1 << 62).then(|| (first..last + 1, len))
}

pub(crate) fn content_range(bytes: &Range<u64>, len: u64) -> String {
    format!("bytes {}-{}/{len}", bytes.start, bytes.end - 1)
}

/// Removes the digests of a message's own bytes, which are wrong for more or fewer of them.
pub(crate) fn remove_digests(headers: &mut Headers) {
    headers.extract(|name| {
        let name = name.to_ascii_lowercase();
        matches!(&*name, b"content-digest" | b"content-md5") || name.starts_with(b"x-amz-checksum-")
    });
}

#[cfg(test)]
mod tests {
    use super::{Wanted, wanted};
    use crate::semantics::headers::Headers;

    #[test]
    fn an_invalid_range_is_ignored() {
        for text in [
            "bytes=5-4",
            "bytes=-",
            "bytes=a-",
            "lines=1-2",
            "bytes=1-2,x",
            "bytes",
        ] {
            assert_eq!(
                wanted(&Headers::of(&format!("range: {text}"))),
                [],
                "{text}"
            );
        }
    }

    #[test]
    fn a_widened_range_holds_each_slice_that_the_range_touches() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..20_000 {
            let (len, slice, start) = (random.u64(1..300), random.u64(1..40), random.u64(..300));
            let end = [start + random.u64(1..300), u64::MAX][random.usize(..2)];
            let range = [Wanted::Between(start, end), Wanted::Last(start)][random.usize(..2)];
            let field = range.widened(slice).to_field();
            let sent = wanted(&Headers::of(&format!("range: {field}")));
            if let Some(bytes) = range.within(len) {
                let wide = sent[0].within(len).unwrap();
                assert!(wide.start <= bytes.start / slice * slice);
                assert!(wide.end >= bytes.end.next_multiple_of(slice).min(len));
                assert!(wide.end - wide.start < bytes.end - bytes.start + 2 * slice);
            }
        }
    }
}
