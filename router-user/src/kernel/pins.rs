//! The folder on a bpffs whose pins keep a router's links alive while its process is away.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

use anyhow::{Context, Result, bail, ensure};
use aya::programs::links::PinnedLink;
use cluster::Router;
use nix::sys::statfs::{BPF_FS_MAGIC, statfs};
use nix::unistd::{AccessFlags, eaccess, geteuid};

const DEFAULT_PIN_ROOT: &str = "/sys/fs/bpf/hashroute";

/// Where a router pins its links.
pub fn pin_folder(router: &Router) -> PathBuf {
    let default = || Path::new(DEFAULT_PIN_ROOT).join(router.name.replace('.', "%2E"));
    router.pin_dir.clone().unwrap_or_else(default)
}

/// One router's pins. Their names start with the network namespace, since many share one bpffs.
pub(super) struct PinFolder {
    pub(super) path: PathBuf,
    prefix: String,
}

impl PinFolder {
    pub(super) fn of(router: &Router) -> io::Result<Self> {
        Ok(Self {
            path: pin_folder(router),
            prefix: format!("net{}-", fs::metadata("/proc/thread-self/ns/net")?.ino()),
        })
    }

    pub(super) fn create(&self) -> Result<()> {
        let existing = self.path.ancestors().find_map(|path| statfs(path).ok());
        let is_bpffs = existing.is_some_and(|found| found.filesystem_type() == BPF_FS_MAGIC);
        ensure!(is_bpffs, "{} is not on a bpffs", self.path.display());
        fs::create_dir_all(&self.path)
            .with_context(|| format!("cannot create {}", self.path.display()))?;
        ensure!(
            may_change(&self.path),
            "{} cannot be written",
            self.path.display()
        );
        Ok(())
    }

    pub(super) fn pin(&self, link: &str) -> PathBuf {
        self.path.join(format!("{}{link}", self.prefix))
    }

    pub(super) fn links(&self) -> io::Result<Vec<String>> {
        let entries = match fs::read_dir(&self.path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
            entries => entries?,
        };
        let link = |entry: fs::DirEntry| {
            Some(
                entry
                    .file_name()
                    .to_str()?
                    .strip_prefix(&self.prefix)?
                    .to_owned(),
            )
        };
        Ok(entries.flatten().filter_map(link).collect())
    }

    /// The descriptor outlives the pin, since only closing that detaches at once.
    pub(super) fn remove(&self, link: &str) -> Result<()> {
        let path = self.pin(link);
        let removed = PinnedLink::from_pin(&path)
            .map_err(anyhow::Error::from)
            .and_then(|pinned| {
                let link = pinned.unpin()?;
                super::mapped::wait_for_readers();
                drop(link);
                Ok(())
            });
        removed.with_context(|| format!("cannot remove {}", path.display()))
    }
}

/// Whether an earlier process of this router has left links, as far as this one can see.
pub(crate) fn has_pins(router: &Router) -> bool {
    (PinFolder::of(router).and_then(|folder| folder.links())).is_ok_and(|links| !links.is_empty())
}

fn may_change(path: &Path) -> bool {
    eaccess(path, AccessFlags::R_OK | AccessFlags::W_OK).is_ok()
}

/// Fails, with the cure, if an earlier process of this router has pinned a program that this one
/// could neither replace nor detach. That program would steer on by tables that nobody keeps.
pub fn require_own_pins(router: &Router) -> Result<()> {
    let folder = PinFolder::of(router)?;
    let blocked = match folder.links() {
        Ok(links) if links.is_empty() => None,
        Ok(links) => (links.iter().map(|link| folder.pin(link)))
            .chain([folder.path.clone()])
            .find(|path| !may_change(path)),
        Err(_) => super::has_program(router).then(|| folder.path.clone()),
    };
    // A folder that cannot even be seen may not be there.
    let Some(owner) = blocked.and_then(|path| Some(path.metadata().ok()?.uid())) else {
        return Ok(());
    };
    let (name, path) = (&router.name, folder.path.display());
    bail!(
        "an earlier {name}, run by user {owner}, has left its XDP program pinned in {path}, where it steers by old tables; as root, run `chown -R {} {path}`, or `hashroute unload --name {name}`",
        geteuid()
    )
}
