//! A cap on the memory of a process.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

/// A control group whose limit covers the page cache too.
pub struct MemoryCap(PathBuf);

impl MemoryCap {
    /// A group of at most this many bytes, inside this process's own.
    pub fn new(bytes: u64) -> Result<Self> {
        let groups = fs::read_to_string("/proc/self/cgroup")?;
        let own = |marker| {
            groups
                .lines()
                .find_map(|line| Some(line.split_once(marker)?.1))
        };
        let (parent, limit) = match (own(":memory:"), own("0::")) {
            (Some(own), _) => (
                PathBuf::from(format!("/sys/fs/cgroup/memory{own}")),
                "memory.limit_in_bytes",
            ),
            // Version 2 lets no group have both processes and limited children.
            (None, Some(own)) => (
                Path::new("/sys/fs/cgroup").join(
                    Path::new(own.trim_start_matches('/'))
                        .parent()
                        .unwrap_or(Path::new("")),
                ),
                "memory.max",
            ),
            (None, None) => anyhow::bail!("there is no memory controller"),
        };
        let path = parent.join(format!("hashroute-bench-{}", std::process::id()));
        fs::create_dir(&path).with_context(|| format!("cannot make {}", path.display()))?;
        let cap = Self(path);
        fs::write(cap.0.join(limit), bytes.to_string())
            .with_context(|| format!("cannot set {limit}"))?;
        Ok(cap)
    }

    /// Moves a process into it.
    pub fn confine(&self, process: u32) -> Result<()> {
        Ok(fs::write(self.0.join("cgroup.procs"), process.to_string())?)
    }
}

impl Drop for MemoryCap {
    fn drop(&mut self) {
        let _ = fs::remove_dir(&self.0);
    }
}
