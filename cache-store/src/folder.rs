//! A store's folder: its lock, and the name of its one file.
//!
//! The name carries all that is needed to read the file, so no damage inside it is fatal.

use std::fs::{self, File, TryLockError};
use std::io;
use std::path::{Path, PathBuf};

use nix::sys::statvfs::fstatvfs;

use crate::error::OpenError;
use crate::format::geometry::{MAX_SEGMENT_LEN, MIN_SEGMENT_LEN};
use crate::format::{Seed, VERSION};

const STEM: &str = "hashroute-v";
/// Ends the name of a file that is still being filled from one of another segment length.
const UNFINISHED: &str = ".new";

/// What a store's file is called.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct FileName {
    pub(crate) segment_len: usize,
    pub(crate) seed: Seed,
}

impl FileName {
    fn text(self) -> String {
        format!(
            "{STEM}{VERSION}-{}k-{:016x}.store",
            self.segment_len >> 10,
            self.seed.0
        )
    }

    fn parse(text: &str) -> Option<Self> {
        let (kibibytes, seed) = text.strip_suffix(".store")?.rsplit_once("k-")?;
        let name = Self {
            segment_len: usize::from(kibibytes.rsplit_once('-')?.1.parse::<u16>().ok()?) << 10,
            seed: Seed(u64::from_str_radix(seed, 16).ok()?),
        };
        let possible = name.segment_len.is_power_of_two()
            && (MIN_SEGMENT_LEN..=MAX_SEGMENT_LEN).contains(&name.segment_len);
        (possible && name.text() == text).then_some(name)
    }
}

/// The name of the file that a node keeps beside its store, which makes no folder foreign.
pub const INVALIDATIONS_FILE: &str = "invalidations";

/// A folder that this process has locked.
pub(crate) struct Folder {
    pub(crate) path: PathBuf,
    handle: File,
}

impl Folder {
    /// Makes the folder if need be, locks it, and lists the store's files. There is more than one
    /// only if a change of capacity was interrupted.
    pub(crate) fn open(path: &Path) -> Result<(Self, Vec<FileName>), OpenError> {
        let folder = path.to_owned();
        let failed = |cause| OpenError::Io {
            folder: path.to_owned(),
            cause,
        };
        if path.exists() && !path.is_dir() {
            return Err(failed(io::ErrorKind::NotADirectory.into()));
        }
        fs::create_dir_all(path).map_err(failed)?;
        let handle = File::open(path).map_err(failed)?;
        match handle.try_lock() {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => return Err(OpenError::InUse(folder)),
            Err(TryLockError::Error(cause)) => return Err(failed(cause)),
        }
        let locked = Self {
            path: folder.clone(),
            handle,
        };

        let (mut files, mut unfinished, mut foreign) = (Vec::new(), Vec::new(), None);
        for entry in fs::read_dir(path).map_err(failed)? {
            let name = entry
                .map_err(failed)?
                .file_name()
                .to_string_lossy()
                .into_owned();
            let version = name
                .strip_prefix(STEM)
                .and_then(|rest| rest.split(['-', '.']).next()?.parse().ok());
            if let Some(version) =
                version.filter(|&version| version > VERSION && name.contains(".store"))
            {
                return Err(OpenError::NewerFormat { folder, version });
            } else if let Some(file) = FileName::parse(&name) {
                files.push(file);
            } else if let Some(file) = name.strip_suffix(UNFINISHED).and_then(FileName::parse) {
                unfinished.push(file);
            } else if name != "lost+found" && !name.starts_with(INVALIDATIONS_FILE) {
                foreign = Some(name);
            }
        }
        if let Some(found) = foreign.filter(|_| files.is_empty()) {
            return Err(OpenError::Foreign { folder, found });
        }
        for file in unfinished {
            fs::remove_file(locked.unfinished_path(file)).map_err(failed)?;
        }
        Ok((locked, files))
    }

    pub(crate) fn path_of(&self, name: FileName) -> PathBuf {
        self.path.join(name.text())
    }

    pub(crate) fn unfinished_path(&self, name: FileName) -> PathBuf {
        self.path.join(name.text() + UNFINISHED)
    }

    /// The bytes that the file system has left, unless it does not say.
    pub(crate) fn available(&self) -> Option<u64> {
        let stats = fstatvfs(&self.handle)
            .ok()
            .filter(|stats| stats.blocks() > 0)?;
        Some(
            stats
                .blocks_available()
                .saturating_mul(stats.fragment_size()),
        )
    }

    /// Makes the folder's list of names durable.
    pub(crate) fn sync(&self) -> io::Result<()> {
        self.handle.sync_all()
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        // Closing is not enough while a child that has not yet called exec shares the handle.
        let _ = self.handle.unlock();
    }
}
