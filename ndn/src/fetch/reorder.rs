//! Writes segments in order, and decides where the object ends.
//!
//! A `FinalBlockId` or a failure counts only when its segment's turn comes. So the result does not
//! depend on the order of arrival, and nothing past the end can spoil it.

use std::collections::BTreeMap;
use std::io::Write;

use super::{FetchError, Progress};
use crate::Name;

/// Segments that may wait in memory for an earlier one.
const MAX_AHEAD: u64 = 4096;

pub(super) struct Segment {
    pub(super) content: Vec<u8>,
    /// Its `FinalBlockId`.
    pub(super) last: Option<u64>,
}

#[derive(Default)]
pub(super) struct ReorderBuffer {
    /// At most [`MAX_AHEAD`].
    waiting: BTreeMap<u64, Result<Segment, FetchError>>,
    /// The lowest waiting segment that will end the fetch, well or badly.
    horizon: Option<u64>,
    progress: Progress,
}

impl ReorderBuffer {
    pub(super) fn progress(&self) -> Progress {
        self.progress
    }

    pub(super) fn is_complete(&self) -> bool {
        self.progress.total_segments == Some(self.progress.segments)
    }

    /// The first segment that is not worth asking for yet.
    pub(super) fn limit(&self) -> u64 {
        // Segment 0 usually names the last, which spares the producer Interests past the end.
        let ahead = match self.progress.segments {
            0 => 1,
            written => written + MAX_AHEAD,
        };
        let ends = [self.progress.total_segments, self.horizon.map(|at| at + 1)];
        ends.into_iter().flatten().fold(ahead, u64::min)
    }

    pub(super) fn insert(&mut self, number: u64, outcome: Result<Segment, FetchError>) {
        let goes_on = |segment: &Segment| segment.last.is_none_or(|last| last > number);
        if !outcome.as_ref().is_ok_and(goes_on) {
            self.horizon = Some(self.horizon.map_or(number, |at| at.min(number)));
        }
        self.waiting.insert(number, outcome);
    }

    /// Writes the segments whose turn has come. Gives whether there were any.
    pub(super) fn drain(
        &mut self,
        out: &mut impl Write,
        name_of: impl Fn(u64) -> Name,
    ) -> Result<bool, FetchError> {
        let first = self.progress.segments;
        while !self.is_complete()
            && let Some(outcome) = self.waiting.remove(&self.progress.segments)
        {
            let number = self.progress.segments;
            let segment = outcome.map_err(|error| self.explain(error))?;
            if let Some(last) = segment.last {
                if last < number {
                    let segment = name_of(number);
                    return Err(FetchError::BadFinalBlockId { segment, last });
                }
                // A producer that is still writing may revise it.
                self.progress.total_segments = Some(last.saturating_add(1));
            }
            out.write_all(&segment.content)?;
            self.progress.segments += 1;
            self.progress.bytes += segment.content.len() as u64;
        }
        Ok(self.progress.segments > first)
    }

    fn explain(&self, error: FetchError) -> FetchError {
        use FetchError::{ApplicationNack, Nacked, NotFound, Timeout};
        let is_missing = matches!(
            error,
            Timeout(_) | NotFound(_) | Nacked(..) | ApplicationNack(_)
        );
        if is_missing && self.progress.segments > 0 && self.progress.total_segments.is_none() {
            FetchError::NoFinalBlockId(error.into())
        } else {
            error
        }
    }
}
