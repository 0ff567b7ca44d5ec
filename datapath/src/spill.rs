//! The ring in which a program leaves TCP segments for its process.

use std::os::fd::AsFd;
use std::time::Duration;

use anyhow::{Context, Result};
use aya::Ebpf;
use aya::maps::{MapData, RingBuf};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use router_common::tunnel::Spilt;

/// The most records read in one call, so that a flood does not keep the reader from its other work.
const BATCH: usize = 1024;

/// The reader's end.
pub struct SpillRing(RingBuf<MapData>);

impl SpillRing {
    /// The name of its map.
    pub const MAP: &str = "SPILT";
    /// The size to give that where it is used.
    pub const BYTES: u32 = 4 << 20;

    /// Takes it out of a loaded object.
    pub fn take(ebpf: &mut Ebpf) -> Result<Self> {
        let map = ebpf
            .take_map(Self::MAP)
            .context("the XDP object has no ring")?;
        Ok(Self(map.try_into()?))
    }

    /// Waits up to `patience` for records. Gives `take` each one's bytes, and whether its connection
    /// is open on this machine.
    pub fn read(&mut self, patience: Duration, mut take: impl FnMut(&[u8], bool)) {
        let patience = PollTimeout::try_from(patience).unwrap_or(PollTimeout::MAX);
        // After a failure the ring is only read early.
        let _ = poll(
            &mut [PollFd::new(self.0.as_fd(), PollFlags::POLLIN)],
            patience,
        );
        for _ in 0..BATCH {
            let Some(record) = self.0.next() else { break };
            let (spilt, bytes) = record.split_at(size_of::<Spilt>());
            let spilt: Spilt = bytemuck::pod_read_unaligned(spilt);
            take(&bytes[..spilt.len as usize], spilt.is_open != 0);
        }
    }
}
