//! Ordered writes through `io_uring`, or `pwrite` where there is none.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::time::Duration;

use io_uring::{EnterFlags, IoUring, Probe, opcode, squeue, types};

/// The most writes submitted at once.
pub(crate) const BATCH: usize = 64;
const RETRY_PAUSE: Duration = Duration::from_millis(1);

/// A ring that can read and write.
pub(crate) fn open(entries: u32) -> io::Result<IoUring> {
    let ring = IoUring::new(entries)?;
    let mut probe = Probe::new();
    ring.submitter().register_probe(&mut probe)?;
    if probe.is_supported(opcode::Read::CODE) && probe.is_supported(opcode::Write::CODE) {
        Ok(ring)
    } else {
        Err(io::ErrorKind::Unsupported.into())
    }
}

/// Submits what is queued and waits for `wanted` completions. It cannot give up, since the kernel
/// may still be using the buffers.
pub(crate) fn submit_and_wait(ring: &mut IoUring, wanted: usize) {
    loop {
        match ring.submit_and_wait(wanted) {
            Ok(_) if ring.completion().len() >= wanted => return,
            Err(error) if error.kind() != io::ErrorKind::Interrupted => {
                std::thread::sleep(RETRY_PAUSE);
            }
            _ => {}
        }
    }
}

/// Submits what is queued and waits for a completion, with no disk at work. Where the kernel
/// allows, it does not count as I/O wait.
pub(crate) fn submit_and_idle(ring: &mut IoUring) {
    let args = types::SubmitArgs::new();
    let idle = || {
        ring.submitter()
            .submit_with_args_and_flags(1, &args, EnterFlags::NO_IOWAIT)
    };
    if !ring.params().is_feature_no_iowait() {
        submit_and_wait(ring, 1);
    } else if idle().is_err() {
        std::thread::sleep(RETRY_PAUSE);
    }
}

/// Writes each part at its offset, one after the other.
pub(crate) fn write_in_order(
    mut ring: Option<&mut IoUring>,
    file: &File,
    parts: &[(u64, &[u8])],
) -> io::Result<()> {
    for batch in parts.chunks(BATCH) {
        let done = ring
            .as_deref_mut()
            .map_or([0; BATCH], |ring| write_batch(ring, file, batch));
        // Whatever the ring left is tried again here, which also yields the real error.
        for (&(offset, bytes), done) in batch.iter().zip(done) {
            file.write_all_at(&bytes[done..], offset + done as u64)?;
        }
    }
    Ok(())
}

/// Returns how much of each part was written. A short write cancels those after it.
fn write_batch(ring: &mut IoUring, file: &File, batch: &[(u64, &[u8])]) -> [usize; BATCH] {
    for (number, &(offset, bytes)) in batch.iter().enumerate() {
        let link = if number + 1 < batch.len() {
            squeue::Flags::IO_LINK
        } else {
            squeue::Flags::empty()
        };
        let write = opcode::Write::new(
            types::Fd(file.as_raw_fd()),
            bytes.as_ptr(),
            bytes.len() as u32,
        )
        .offset(offset)
        .build()
        .flags(link)
        .user_data(number as u64);
        // SAFETY: the bytes and the file outlive the write, which is awaited below.
        unsafe { ring.submission().push(&write) }.expect("the ring holds a batch");
    }
    submit_and_wait(ring, batch.len());
    let mut done = [0; BATCH];
    for completion in ring.completion() {
        done[completion.user_data() as usize] = completion.result().max(0) as usize;
    }
    done
}
