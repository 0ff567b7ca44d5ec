//! The store's file, mapped for reading.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::sync::Arc;

use memmap2::{Advice, MmapOptions, MmapRaw};

use super::residency::Residency;
use super::sigbus::Registration;
use crate::clock::now_ms;
use crate::folder::Folder;

pub(crate) struct Mapping {
    // Dropped before the addresses that it covers are given up.
    sigbus: Registration,
    map: MmapRaw,
    residency: Residency,
    /// No other store may rewrite the file while an entry points into it.
    _lock: Arc<Folder>,
}

impl Mapping {
    pub(crate) fn new(file: &File, len: u64, lock: Arc<Folder>) -> io::Result<Self> {
        let map = MmapOptions::new()
            .len(len as usize)
            .map_raw_read_only(file)?;
        disable_readahead(&map);
        Ok(Self {
            sigbus: Registration::new(map.as_ptr(), map.len())?,
            residency: Residency::new(map.len(), now_ms()),
            map,
            _lock: lock,
        })
    }

    pub(super) fn as_ptr(&self) -> *const u8 {
        self.map.as_ptr()
    }

    pub(super) fn len(&self) -> usize {
        self.map.len()
    }

    pub(super) fn is_resident(&self, range: Range<usize>, now_ms: u64) -> bool {
        self.residency.holds(self.as_ptr(), range, now_ms)
    }

    /// Maps the file again if a fault made some pages read as zeros, and says whether it did.
    pub(crate) fn restore(&self, file: &File) -> io::Result<bool> {
        if !self.sigbus.take_patched() {
            return Ok(false);
        }
        let (start, flags) = (
            self.map.as_mut_ptr().cast(),
            libc::MAP_SHARED | libc::MAP_FIXED,
        );
        // SAFETY: this replaces our own mapping, in one step, with the same file at the same place.
        let mapped = unsafe {
            libc::mmap(
                start,
                self.len(),
                libc::PROT_READ,
                flags,
                file.as_raw_fd(),
                0,
            )
        };
        if mapped == libc::MAP_FAILED {
            return Err(io::Error::last_os_error());
        }
        disable_readahead(&self.map);
        Ok(true)
    }
}

/// A page can leave memory just after it was seen there. Its fault must not read megabytes.
fn disable_readahead(map: &MmapRaw) {
    let _ = map.advise(Advice::Random);
}
