//! The thread that keeps written pages moving to the disk.
//!
//! Left alone, the kernel lets gigabytes wait, which a purge would then have to sync and which,
//! in a version 1 control group, get the process killed. The writer itself must not wait for the
//! disk, or entries in the queue would miss their second. So it is `put` that is held back.

use std::io;
use std::os::fd::AsRawFd;

use super::queue::MAX_BACKLOG_BYTES;
use crate::state::StoreState;

/// How much is written before it is sent on.
pub(super) const BATCH_BYTES: u64 = 4 << 20;

pub(crate) fn run(state: &StoreState) {
    let mut on_its_way = 0;
    let mut queue = state.queue.lock();
    loop {
        state.backlog.wait_while(&mut queue, |queue| {
            !queue.closing
                && queue.backlog_bytes < on_its_way + BATCH_BYTES
                && queue.backlog_bytes < MAX_BACKLOG_BYTES
        });
        if queue.closing {
            return;
        }
        let batch = queue.backlog_bytes - on_its_way;
        let outcome = parking_lot::MutexGuard::unlocked(&mut queue, || {
            state.syncs.observe(|| finish_batch_and_start_next(state))
        });
        queue.backlog_bytes -= std::mem::replace(&mut on_its_way, batch);
        queue.writeback_error = outcome.err().or(queue.writeback_error.take());
        state.progress.notify_all();
    }
}

fn finish_batch_and_start_next(state: &StoreState) -> io::Result<()> {
    // A file this small cannot have more waiting than is allowed.
    if state.geometry.file_len() <= MAX_BACKLOG_BYTES {
        return Ok(());
    }
    let flags = libc::SYNC_FILE_RANGE_WAIT_BEFORE | libc::SYNC_FILE_RANGE_WRITE;
    // SAFETY: the call takes no pointer, and the file is open.
    if unsafe { libc::sync_file_range(state.file.as_raw_fd(), 0, 0, flags) } == 0 {
        return Ok(());
    }
    match io::Error::last_os_error() {
        error if matches!(error.raw_os_error(), Some(libc::EIO | libc::ENOSPC)) => Err(error),
        // Some sandboxes lack the call.
        _ => state.file.sync_data(),
    }
}
