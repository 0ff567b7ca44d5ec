//! The links that attach the program to interfaces, pinned so that they outlive the process.

use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

use anyhow::{Context, Result, ensure};
use aya::programs::links::{FdLink, PinnedLink};
use aya::programs::tc::TcAttachOptions;
use aya::programs::{LinkOrder, TcAttachType, XdpMode};
use cluster::Router;
use nix::sys::statfs::{BPF_FS_MAGIC, statfs};

use super::Program;
use crate::Interface;

const DEFAULT_PIN_ROOT: &str = "/sys/fs/bpf/hashroute";

/// Where on an interface a program runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Hook {
    Native,
    Generic,
    /// Traffic control, on the way in.
    Late,
}

impl Hook {
    pub(super) fn label(self) -> &'static str {
        match self {
            Self::Native => "native",
            Self::Generic => "generic",
            Self::Late => "late",
        }
    }
}

/// One router's pins. Their names start with the network namespace, since many share one bpffs.
struct PinFolder {
    path: PathBuf,
    prefix: String,
}

impl PinFolder {
    fn of(router: &Router) -> io::Result<Self> {
        let default = || Path::new(DEFAULT_PIN_ROOT).join(router.name.replace('.', "%2E"));
        Ok(Self {
            path: router.pin_dir.clone().unwrap_or_else(default),
            prefix: format!("net{}-", fs::metadata("/proc/thread-self/ns/net")?.ino()),
        })
    }

    fn create(&self) -> Result<()> {
        let existing = self.path.ancestors().find_map(|path| statfs(path).ok());
        let is_bpffs = existing.is_some_and(|found| found.filesystem_type() == BPF_FS_MAGIC);
        ensure!(is_bpffs, "{} is not on a bpffs", self.path.display());
        fs::create_dir_all(&self.path)
            .with_context(|| format!("cannot create {}", self.path.display()))
    }

    fn pin(&self, link: &str) -> PathBuf {
        self.path.join(format!("{}{link}", self.prefix))
    }

    fn links(&self) -> io::Result<Vec<String>> {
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
    fn remove(&self, link: &str) -> Result<()> {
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

/// Detaches the pinned program of a router in this network namespace. Says whether there was one.
pub fn unload(router: &Router) -> Result<bool> {
    let folder = PinFolder::of(router)?;
    let links = folder
        .links()
        .with_context(|| format!("cannot read {}", folder.path.display()))?;
    links.iter().try_for_each(|link| folder.remove(link))?;
    // It stays if another namespace has pins there.
    let _ = fs::remove_dir(&folder.path);
    Ok(!links.is_empty())
}

/// The links of one router, those of its earlier process included.
pub(super) struct Links {
    folder: Option<PinFolder>,
    /// By name, each with whether it runs the present program.
    held: BTreeMap<String, (FdLink, bool)>,
}

fn link_name(interface: &Interface, hook: Hook) -> String {
    format!("if{}-{}", interface.index, hook.label())
}

impl Links {
    pub(super) fn new(router: &Router) -> Self {
        let open = || {
            let folder = PinFolder::of(router)?;
            folder.create()?;
            let adopt = |name: String| {
                let link = PinnedLink::from_pin(folder.pin(&name))?;
                Ok((name, (link.into(), false)))
            };
            let held = folder
                .links()?
                .into_iter()
                .map(adopt)
                .collect::<Result<_>>()?;
            anyhow::Ok(Self {
                folder: Some(folder),
                held,
            })
        };
        open().unwrap_or_else(|error| {
            tracing::warn!(
                cause = %format!("{error:#}"),
                cure = "mount -t bpf bpf /sys/fs/bpf, or set pin_dir",
                "the XDP program cannot be pinned, so steering stops whenever this process does"
            );
            Self {
                folder: None,
                held: BTreeMap::new(),
            }
        })
    }

    /// Notes that the program has been replaced, so that each link is updated when next attached.
    pub(super) fn outdate(&mut self) {
        self.held
            .values_mut()
            .for_each(|(_, is_current)| *is_current = false);
    }

    /// Whether this router has XDP on the interface.
    pub(super) fn has_xdp(&self, interface: &Interface) -> bool {
        [Hook::Native, Hook::Generic]
            .iter()
            .any(|&hook| self.held.contains_key(&link_name(interface, hook)))
    }

    /// Has `program` run at a hook. If an earlier one does, no packet sees a gap between them.
    pub(super) fn attach(
        &mut self,
        program: &mut Program,
        interface: &Interface,
        hook: Hook,
    ) -> Result<()> {
        let name = link_name(interface, hook);
        let link = match self.held.remove(&name) {
            Some((link, true)) => Some(link),
            // This fails if the link's interface has gone.
            Some((link, false)) => update(program, link, hook).ok(),
            None => None,
        };
        let link = if let Some(link) = link {
            link
        } else {
            self.release(&name);
            match hook {
                Hook::Native => self.release(&link_name(interface, Hook::Generic)),
                Hook::Generic => self.release(&link_name(interface, Hook::Native)),
                Hook::Late => {}
            }
            let link = create(program, interface, hook)?;
            match &self.folder {
                Some(folder) => {
                    folder.create()?;
                    link.pin(folder.pin(&name))?.into()
                }
                None => link,
            }
        };
        self.held.insert(name, (link, true));
        Ok(())
    }

    /// Detaches from everything else.
    pub(super) fn keep_only(&mut self, wanted: &[(&Interface, Hook)]) {
        let wanted: Vec<_> = wanted
            .iter()
            .map(|&(interface, hook)| link_name(interface, hook))
            .collect();
        let others: Vec<_> = self
            .held
            .keys()
            .filter(|name| !wanted.contains(name))
            .cloned()
            .collect();
        for name in others {
            self.release(&name);
        }
    }

    fn release(&mut self, name: &str) {
        self.held.remove(name);
        if let Some(folder) = self
            .folder
            .as_ref()
            .filter(|folder| folder.pin(name).exists())
            && let Err(error) = folder.remove(name)
        {
            tracing::warn!(cause = %format!("{error:#}"), "an old link stays attached");
        }
    }
}

fn create(program: &mut Program, interface: &Interface, hook: Hook) -> Result<FdLink> {
    let mode = match hook {
        Hook::Native => XdpMode::Driver,
        Hook::Generic => XdpMode::Skb,
        Hook::Late => {
            let (late, order) = (
                program.late()?,
                TcAttachOptions::TcxOrder(LinkOrder::last()),
            );
            let id = late.attach_with_options(&interface.name, TcAttachType::Ingress, order)?;
            return Ok(late.take_link(id)?.try_into()?);
        }
    };
    let xdp = program.xdp()?;
    let id = xdp.attach_to_if_index(interface.index, mode)?;
    Ok(xdp.take_link(id)?.try_into()?)
}

fn update(program: &mut Program, link: FdLink, hook: Hook) -> Result<FdLink> {
    if hook == Hook::Late {
        let late = program.late()?;
        let id = late.attach_to_link(link.try_into()?)?;
        return Ok(late.take_link(id)?.try_into()?);
    }
    let xdp = program.xdp()?;
    let id = xdp.attach_to_link(link.try_into()?)?;
    Ok(xdp.take_link(id)?.try_into()?)
}
