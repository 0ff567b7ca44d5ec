//! The memory that holds a segment's bytes. A clone of its `Arc` pins them.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use memmap2::{Advice, MmapMut, MmapRaw};

use super::mapping::Mapping;

pub(crate) enum Backing {
    /// A segment that is not yet wholly written.
    Buffer(MmapRaw),
    /// A segment of the file.
    File { mapping: Arc<Mapping>, start: usize },
    /// One record, read from disk.
    Copy(Vec<u8>),
}

impl Backing {
    pub(crate) fn buffer(len: usize) -> io::Result<Arc<Self>> {
        let map = MmapMut::map_anon(len)?;
        // One fault in place of 512, where the system allows it.
        let _ = map.advise(Advice::HugePage);
        Ok(Arc::new(Self::Buffer(map.into())))
    }

    /// The bytes of `range`, which must hold only records that the index has published.
    pub(crate) fn bytes(&self, range: Range<usize>) -> &[u8] {
        let (base, len) = match self {
            Self::Buffer(map) => (map.as_ptr(), map.len()),
            Self::File { mapping, start } => {
                (mapping.as_ptr().wrapping_add(*start), mapping.len() - start)
            }
            Self::Copy(bytes) => return &bytes[range],
        };
        assert!(range.start <= range.end && range.end <= len);
        // SAFETY: the range is mapped, and a published record is not overwritten while its backing
        // is shared.
        unsafe { std::slice::from_raw_parts(base.add(range.start), range.len()) }
    }

    /// Starts to fetch the start of `range`. That never faults, even if it is on disk.
    pub(crate) fn prefetch(&self, range: Range<usize>) {
        const LINES: usize = 32;
        self.bytes(range)
            .iter()
            .step_by(64)
            .take(LINES)
            .for_each(super::prefetch);
    }

    /// Lends part of a buffer for writing.
    ///
    /// # Safety
    /// No other thread may be using `range`.
    pub(crate) unsafe fn fill(&self, range: Range<usize>, write: impl FnOnce(&mut [u8])) {
        let Self::Buffer(map) = self else {
            unreachable!("only buffers are filled");
        };
        assert!(range.start <= range.end && range.end <= map.len());
        // SAFETY: the range is mapped, and the caller has it to itself.
        write(unsafe {
            std::slice::from_raw_parts_mut(map.as_mut_ptr().add(range.start), range.len())
        });
    }

    /// Where `range` is in the file, if reading it would wait for the disk.
    pub(crate) fn cold_offset(&self, range: Range<usize>, now_ms: u64) -> Option<u64> {
        let Self::File { mapping, start } = self else {
            return None;
        };
        let range = start + range.start..start + range.end;
        (!mapping.is_resident(range.clone(), now_ms)).then_some(range.start as u64)
    }
}
