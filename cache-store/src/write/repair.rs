//! Writes again what a failed write or sync may have lost.
//!
//! The kernel does not say which pages failed, so every position written since the last good sync
//! is in doubt. It may also have dropped them since, so marks come from the index, not the file.

use std::collections::{BTreeSet, HashMap};
use std::io;
use std::sync::Arc;

use memmap2::MmapMut;

use super::output::Output;
use super::space::Space;
use crate::format::directory::{self, FREE_LEN, HEADER_LEN, Header};
use crate::io::disk;
use crate::state::StoreState;

pub(super) struct Repair {
    state: Arc<StoreState>,
    /// The count of failures after which the directories have been written again.
    pub(super) repaired: u64,
    /// The positions whose records are still in doubt. That can be the whole file, and a purge
    /// does not need them.
    doubtful_records: BTreeSet<u32>,
}

impl Repair {
    pub(super) fn new(state: Arc<StoreState>) -> Self {
        Self {
            state,
            repaired: 0,
            doubtful_records: BTreeSet::new(),
        }
    }

    pub(super) fn is_due(&self) -> bool {
        self.state.syncs.failures() != self.repaired
    }

    /// Writes all that says which records are live, wherever it is in doubt.
    pub(super) fn directories(&mut self, output: &mut Output, space: &Space) -> io::Result<()> {
        let failures = self.state.syncs.failures();
        let occupants = self.occupants();
        for position in output.written_after(self.state.syncs.durable_epoch()) {
            let start = self.state.geometry.offset_of(position);
            self.doubtful_records.insert(position);
            match occupants.get(&position) {
                Some(&id) => self.directory(output, id, position)?,
                // A reader's record may lie within `FREE_LEN`.
                None if space.is_pinned(position) => {
                    output.write(&[(start, &self.bare_directory(0, &[]))])?;
                }
                None => output.write(&[(start, &[0; FREE_LEN])])?,
            }
        }
        self.repaired = failures;
        Ok(())
    }

    /// Writes the doubtful positions again, whole, once their directories are right. A record that
    /// the kernel has dropped fails its checksum.
    pub(super) fn records(&mut self, output: &mut Output) -> io::Result<()> {
        if self.doubtful_records.is_empty() {
            return Ok(());
        }
        // Where a block's first write failed, ext4 goes on treating it as unwritten however often
        // the same cached page is written to it. Direct I/O does not go by that page.
        let direct = disk::reopen_direct(&self.state.file);
        let file = direct.as_ref().unwrap_or(&self.state.file);
        let mut aligned = MmapMut::map_anon(self.state.geometry.segment_len)?;
        while let Some(&position) = self.doubtful_records.first() {
            let start = self.state.geometry.offset_of(position);
            disk::read_what_is_left(&self.state.file, &mut aligned, start);
            output.write_to(file, &[(start, &aligned)])?;
            self.doubtful_records.remove(&position);
        }
        Ok(())
    }

    fn directory(&mut self, output: &mut Output, id: u32, position: u32) -> io::Result<()> {
        let mut index = self.state.index.write();
        let segment = &mut index.segments[id];
        if segment.is_buffered() {
            (segment.dirty, segment.written_start) = (true, self.state.geometry.segment_len);
            drop(index);
            return output.write_unsealed(id);
        }
        drop(index);
        let (start, mut header) = (self.state.geometry.offset_of(position), [0; HEADER_LEN]);
        disk::read_what_is_left(&self.state.file, &mut header, start);
        output.write(&[(start, &self.front(id, &header))])
    }

    /// The header and marks of a finished segment, of which the file has the `found` bytes.
    fn front(&self, id: u32, found: &[u8]) -> Vec<u8> {
        let index = self.state.index.read();
        let (sequence, marks) = (index.segments[id].sequence, &index.segments[id].marks);
        let header = Header::read(found, self.state.seed, self.state.geometry.segment_len);
        if header.is_some_and(|header| header.sequence == sequence && header.count == marks.len()) {
            return [&found[..HEADER_LEN], marks].concat();
        }
        // An earlier use's header would bring back that use's records.
        self.bare_directory(sequence, marks)
    }

    /// A directory with no summary, whose records are found by a search.
    fn bare_directory(&self, sequence: u64, marks: &[u8]) -> Vec<u8> {
        let (seed, len) = (self.state.seed, self.state.geometry.segment_len);
        directory::encode(seed, sequence, marks, len, std::iter::empty())
    }

    /// The segment at each position that has one. Only the writer changes that.
    fn occupants(&self) -> HashMap<u32, u32> {
        let segments = &self.state.index.read().segments;
        let placed = segments
            .iter()
            .filter_map(|(id, segment)| Some((segment.position?, id)));
        placed.collect()
    }
}
