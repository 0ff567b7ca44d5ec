//! BPF arrays, mapped into this process.

use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};
use std::os::fd::AsFd;
use std::sync::atomic::{AtomicU64, Ordering::Release};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use aya::Ebpf;
use aya::maps::Map;
use bytemuck::Pod;
use memmap2::{MmapMut, MmapOptions};

/// An array that XDP only reads. Change what it may be reading only with [`publish`].
pub(super) struct Mapped<T>(MmapMut, PhantomData<T>);

impl<T: Pod> Mapped<T> {
    pub(super) fn new(ebpf: &Ebpf, name: &str) -> Result<Self> {
        let Some(Map::Array(map)) = ebpf.map(name) else {
            bail!("the XDP object has no array {name}");
        };
        let len = map.info()?.max_entries() as usize * size_of::<T>();
        // SAFETY: the map has this length for good, and nothing else writes to it.
        let memory = unsafe { MmapOptions::new().len(len).map_mut(&map.fd().as_fd()) };
        let memory = memory.with_context(|| format!("cannot map {name}"))?;
        Ok(Self(memory, PhantomData))
    }
}

impl<T: Pod> Deref for Mapped<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        bytemuck::cast_slice(&self.0)
    }
}

impl<T: Pod> DerefMut for Mapped<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        bytemuck::cast_slice_mut(&mut self.0)
    }
}

/// Stores a word in one step, after all earlier writes.
pub(super) fn publish(word: &mut u64, value: u64) {
    // SAFETY: the reference is valid and exclusive, and a mapped word is aligned.
    unsafe { AtomicU64::from_ptr(word) }.store(value, Release);
}

/// Returns once every XDP run that was under way has ended.
pub(super) fn wait_for_readers() {
    const MEMBARRIER_CMD_GLOBAL: libc::c_int = 1;
    // SAFETY: the call takes no pointer. It waits for an RCU grace period, and XDP runs under RCU.
    if unsafe { libc::syscall(libc::SYS_membarrier, MEMBARRIER_CMD_GLOBAL, 0, 0) } != 0 {
        // Kernels with nohz_full refuse it. A run takes well under a microsecond.
        std::thread::sleep(Duration::from_millis(50));
    }
}
