//! Why a store did not open, or did not take an entry.

use std::io;
use std::path::{Path, PathBuf};

/// Why a store could not be opened. Only `Io` can leave the folder changed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum OpenError {
    /// The capacity is outside the supported range.
    #[error("a store's capacity must be from 256 KiB to 16 TiB, not {0} bytes")]
    Capacity(u64),
    /// The folder is locked.
    #[error("the store {} is in use by another process: stop it, or choose another folder", .0.display())]
    InUse(PathBuf),
    /// The folder has files but no store.
    #[error("{} is not a store, since it holds {found:?}: choose an empty or new folder", folder.display())]
    Foreign {
        /// The folder.
        folder: PathBuf,
        /// One of the names in it.
        found: String,
    },
    /// A later release wrote the store.
    #[error(
        "the store {} has format {version}, newer than this release reads: upgrade, or choose another folder",
        folder.display()
    )]
    NewerFormat {
        /// The folder.
        folder: PathBuf,
        /// The format found.
        version: u32,
    },
    /// The system refused.
    #[error("cannot open the store {}: {cause}{}", folder.display(), cure(folder, cause))]
    Io {
        /// The folder.
        folder: PathBuf,
        /// What the system said.
        cause: io::Error,
    },
}

/// A run as root leaves files that the node's own user cannot write.
fn cure(folder: &Path, cause: &io::Error) -> String {
    if cause.kind() != io::ErrorKind::PermissionDenied || !folder.exists() {
        return String::new();
    }
    let (user, folder) = (nix::unistd::geteuid(), folder.display());
    format!("; if another user has run this node, run `chown -R {user} {folder}` as root")
}

/// Why an entry was not stored. Each reason has a counter in [`Stats`](crate::Stats).
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Refused {
    /// Entries are arriving faster than the disk takes them.
    #[error("the store's write queue is full")]
    QueueFull,
    /// See [`Store::max_value_len`](crate::Store::max_value_len) and [`MAX_KEY_LEN`](crate::MAX_KEY_LEN).
    #[error("the entry is too large for the store")]
    TooLarge,
    /// The policy would rather keep what it has.
    #[error("the replacement policy did not admit the entry")]
    NotAdmitted,
    /// The disk is full or has just failed.
    #[error("the store cannot write to its disk")]
    Degraded,
}
