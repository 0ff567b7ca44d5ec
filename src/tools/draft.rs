//! A file that gets its name only once it is whole.

use std::fs::{File, Permissions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use nix::fcntl::{AT_FDCWD, AtFlags};
use nix::libc::O_TMPFILE;
use nix::unistd::linkat;
use tempfile::{Builder, NamedTempFile};

const PREFIX: &str = ".hashroute-";

pub(super) enum Draft {
    /// Leaves nothing behind, however the process ends.
    Nameless(File),
    /// For a file system that has no nameless files.
    Hidden(NamedTempFile),
}

impl Draft {
    /// An empty draft of the file at `path`.
    pub(super) fn of(path: &Path) -> io::Result<Self> {
        let mut options = File::options();
        options.write(true).custom_flags(O_TMPFILE);
        match options.open(folder_of(path)) {
            Ok(file) if link_to(&file).exists() => Ok(Self::Nameless(file)),
            _ => Builder::new()
                .prefix(PREFIX)
                .permissions(Permissions::from_mode(0o666))
                .tempfile_in(folder_of(path))
                .map(Self::Hidden),
        }
    }

    pub(super) fn file(&self) -> &File {
        match self {
            Self::Nameless(file) => file,
            Self::Hidden(file) => file.as_file(),
        }
    }

    /// Puts it at `path`, in place of any file there.
    pub(super) fn finish(self, path: &Path) -> io::Result<()> {
        let hidden = match self {
            Self::Hidden(file) => file.into_temp_path(),
            // A link cannot replace a file, as a rename can.
            Self::Nameless(file) => {
                let (link, follow) = (link_to(&file), AtFlags::AT_SYMLINK_FOLLOW);
                let name = |to: &Path| Ok(linkat(AT_FDCWD, &link, AT_FDCWD, to, follow)?);
                let named = Builder::new().prefix(PREFIX).make_in(folder_of(path), name);
                named?.into_temp_path()
            }
        };
        Ok(hidden.persist(path)?)
    }
}

fn folder_of(path: &Path) -> &Path {
    let folder = path.parent().filter(|&folder| folder != "");
    folder.unwrap_or(Path::new("."))
}

fn link_to(file: &File) -> PathBuf {
    format!("/proc/self/fd/{}", file.as_raw_fd()).into()
}
