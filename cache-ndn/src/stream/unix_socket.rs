//! The Unix socket's file: made with its permissions, taken over after a crash, removed at the end.

use std::fs::{self, Permissions};
use std::io::ErrorKind;
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use socket2::{Domain, SockAddr, Socket, Type};
use tokio::net::UnixListener;

/// The node's user and group.
const MODE: u32 = 0o660;
const BACKLOG: i32 = 1024;

pub(super) struct UnixSocket {
    pub(super) listener: UnixListener,
    pub(super) path: PathBuf,
    inode: u64,
}

impl UnixSocket {
    pub(super) fn bind(path: &Path) -> Result<Self> {
        let (address, path) = (SockAddr::unix(path)?, std::path::absolute(path)?);
        if let Some(folder) = path.parent() {
            fs::create_dir_all(folder)
                .with_context(|| format!("cannot make {}", folder.display()))?;
        }
        remove_if_stale(&path, &address)?;
        let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
        socket.bind(&address)?;
        // Before it listens, so that nobody connects under other permissions.
        fs::set_permissions(&path, Permissions::from_mode(MODE))?;
        socket.listen(BACKLOG)?;
        socket.set_nonblocking(true)?;
        Ok(Self {
            listener: UnixListener::from_std(socket.into())?,
            inode: fs::metadata(&path)?.ino(),
            path,
        })
    }
}

fn remove_if_stale(path: &Path, address: &SockAddr) -> Result<()> {
    let Ok(found) = fs::symlink_metadata(path) else {
        return Ok(());
    };
    ensure!(
        found.file_type().is_socket(),
        "something that is not a socket is there"
    );
    let probe = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    probe.set_nonblocking(true)?;
    match probe.connect(address) {
        Err(error) if error.kind() == ErrorKind::ConnectionRefused => Ok(fs::remove_file(path)?),
        Err(error) if error.kind() != ErrorKind::WouldBlock => Err(error.into()),
        _ => bail!("another forwarder is listening there; stop it, or choose another path"),
    }
}

impl Drop for UnixSocket {
    fn drop(&mut self) {
        // Unless another forwarder has put its own there.
        if fs::symlink_metadata(&self.path).is_ok_and(|found| found.ino() == self.inode) {
            let _ = fs::remove_file(&self.path);
        }
    }
}
