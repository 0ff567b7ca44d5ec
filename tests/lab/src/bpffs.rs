//! A bpffs that is mounted nowhere, and goes with its descriptor.

use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::path::PathBuf;

use anyhow::{Context, Result};
use nix::errno::Errno;

const CLOSE_ON_EXEC: libc::c_uint = 1;
const FSCONFIG_CMD_CREATE: libc::c_uint = 6;

/// A private bpffs.
pub struct Bpffs(OwnedFd);

/// Takes the result of a call that opens something.
fn own(result: libc::c_long) -> nix::Result<OwnedFd> {
    // SAFETY: the kernel has just made this descriptor, so nothing else owns it.
    Errno::result(result).map(|descriptor| unsafe { OwnedFd::from_raw_fd(descriptor as i32) })
}

impl Bpffs {
    /// An empty one.
    pub fn new() -> Result<Self> {
        let mount = || {
            // SAFETY: the name is a C string.
            let context =
                own(unsafe { libc::syscall(libc::SYS_fsopen, c"bpf".as_ptr(), CLOSE_ON_EXEC) })?;
            let (context, none) = (context.as_raw_fd(), std::ptr::null::<u8>());
            // SAFETY: this command takes no key and no value.
            Errno::result(unsafe {
                libc::syscall(
                    libc::SYS_fsconfig,
                    context,
                    FSCONFIG_CMD_CREATE,
                    none,
                    none,
                    0,
                )
            })?;
            // SAFETY: the call takes no pointer.
            own(unsafe { libc::syscall(libc::SYS_fsmount, context, CLOSE_ON_EXEC, 0) })
        };
        mount().map(Self).context("cannot make a bpffs")
    }

    /// Its root.
    pub fn path(&self) -> PathBuf {
        crate::namespace::path_of(&self.0)
    }
}
