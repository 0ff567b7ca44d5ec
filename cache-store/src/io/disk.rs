//! Blocking calls on the store's file.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, OpenOptionsExt};

use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, PosixFadviseAdvice, fallocate, posix_fadvise};

const BLOCK_LEN: usize = 4096;

/// Reserves the first `len` bytes, so that later writes need no new space.
pub(crate) fn preallocate(file: &File, len: u64) -> io::Result<()> {
    match fallocate(file, FallocateFlags::empty(), 0, len as i64) {
        Ok(()) => Ok(()),
        // The file system cannot reserve, or has just filled up: writes will report what matters.
        Err(Errno::EOPNOTSUPP | Errno::EINVAL | Errno::EINTR | Errno::ENOSPC | Errno::EDQUOT) => {
            file.set_len(len.max(file.metadata()?.len()))
        }
        Err(errno) => Err(errno.into()),
    }
}

/// Fills `bytes` from `offset`, with zeros for blocks that cannot be read. Says whether all could.
pub(crate) fn read_what_is_left(file: &File, bytes: &mut [u8], offset: u64) -> bool {
    if file.read_exact_at(bytes, offset).is_ok() {
        return true;
    }
    for (block, at) in bytes
        .chunks_mut(BLOCK_LEN)
        .zip((offset..).step_by(BLOCK_LEN))
    {
        if file.read_exact_at(block, at).is_err() {
            block.fill(0);
        }
    }
    false
}

/// The same file, for aligned writes that bypass the page cache, where the system allows that.
pub(crate) fn reopen_direct(file: &File) -> Option<File> {
    let path = format!("/proc/self/fd/{}", file.as_raw_fd());
    File::options()
        .write(true)
        .custom_flags(libc::O_DIRECT)
        .open(path)
        .ok()
}

/// Starts to read a range that will soon be wanted.
pub(crate) fn prefetch(file: &File, offset: u64, len: usize) {
    let _ = posix_fadvise(
        file,
        offset as i64,
        len as i64,
        PosixFadviseAdvice::POSIX_FADV_WILLNEED,
    );
}

/// Neighbouring records are unrelated, so reading ahead would only push out hot ones.
pub(crate) fn disable_readahead(file: &File) {
    let _ = posix_fadvise(file, 0, 0, PosixFadviseAdvice::POSIX_FADV_RANDOM);
}
