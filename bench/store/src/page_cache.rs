//! Moves a folder's files out of the page cache.

use std::fs::{self, File};
use std::path::Path;

use anyhow::Result;
use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};

/// Waits until the files in `folder` are on the disk.
pub(crate) fn sync(folder: &Path) -> Result<()> {
    fs::read_dir(folder)?.try_for_each(|entry| Ok(File::open(entry?.path())?.sync_data()?))
}

/// Takes the files in `folder` out of the page cache.
pub(crate) fn chill(folder: &Path) -> Result<()> {
    sync(folder)?;
    fs::read_dir(folder)?.try_for_each(|entry| {
        Ok(posix_fadvise(
            File::open(entry?.path())?,
            0,
            0,
            PosixFadviseAdvice::POSIX_FADV_DONTNEED,
        )?)
    })
}
