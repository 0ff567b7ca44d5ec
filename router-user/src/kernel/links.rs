//! The links that attach the programs to interfaces, pinned so that they outlive the process.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;

use anyhow::{Context, Result, bail};
use aya::programs::links::{FdLink, PinnedLink};
use aya::programs::tc::TcAttachOptions;
use aya::programs::{LinkOrder, TcAttachType, XdpMode};
use cluster::Router;
use datapath::{Filter, Interface, Network};

use super::Program;
use super::pins::PinFolder;

/// Where on an interface a program runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Hook {
    Native,
    Generic,
    /// Traffic control, on the way in.
    Tc,
}

impl Hook {
    pub(super) fn label(self) -> &'static str {
        match self {
            Self::Native => "native",
            Self::Generic => "generic",
            Self::Tc => "late",
        }
    }
}

fn link_name(interface: &Interface, hook: Hook) -> String {
    format!("if{}-{}", interface.index, hook.label())
}

fn index_in(link_name: &str) -> Option<u32> {
    link_name
        .strip_prefix("if")?
        .split_once('-')?
        .0
        .parse()
        .ok()
}

/// Detaches the pinned program of a router in this network namespace. Says whether there was one.
pub fn unload(router: &Router) -> Result<bool> {
    let folder = PinFolder::of(router)?;
    let links = folder
        .links()
        .with_context(|| format!("cannot read {}", folder.path.display()))?;
    for link in &links {
        folder.remove(link)?;
        index_in(link).map(|index| Filter::OF_ROUTER.remove(index));
    }
    // It stays if another namespace has pins there.
    let _ = fs::remove_dir(&folder.path);
    // A process that crashed with no bpffs leaves only its filter.
    let interface = Network::open()?.interface(&router.interface).ok();
    let bare = interface.filter(|interface| interface.xdp_program.is_none());
    let had_filter = bare.is_some_and(|interface| Filter::OF_ROUTER.remove(interface.index));
    Ok(had_filter || !links.is_empty())
}

/// The links of one router, those of its earlier process included.
pub(super) struct Links {
    folder: Option<PinFolder>,
    held: BTreeMap<String, FdLink>,
    /// The interfaces that may have a [`Filter`] of this router's.
    filtered: BTreeSet<u32>,
    /// Whether the kernel has refused a link for traffic control.
    needs_filters: bool,
    /// The id of the program whose link last gave way to one in the other mode.
    own_program: Option<u32>,
}

impl Links {
    pub(super) fn new(router: &Router) -> Self {
        let open = || {
            let folder = PinFolder::of(router)?;
            folder.create()?;
            let adopt = |name: String| {
                let link = PinnedLink::from_pin(folder.pin(&name))?;
                Ok((name, link.into()))
            };
            let held: Result<_> = folder.links()?.into_iter().map(adopt).collect();
            anyhow::Ok((Some(folder), held?))
        };
        let (folder, held) = open().unwrap_or_else(|error| {
            tracing::warn!(
                cause = %format!("{error:#}"),
                cure = "mount -t bpf bpf /sys/fs/bpf, or set pin_dir",
                "the XDP program cannot be pinned, so steering stops whenever this process does"
            );
            (None, BTreeMap::new())
        });
        Self {
            folder,
            filtered: held.keys().filter_map(|name| index_in(name)).collect(),
            held,
            needs_filters: false,
            own_program: None,
        }
    }

    /// Has `program` run at a hook. If an earlier one does, no packet sees a gap between them.
    /// Gives the kernel's refusal inside, and any other failure outside.
    pub(super) fn attach(
        &mut self,
        program: &mut Program,
        interface: &Interface,
        hook: Hook,
    ) -> Result<Result<()>> {
        program.verify(hook)?;
        if hook == Hook::Tc {
            return Ok(self.attach_tc(program, interface));
        }
        if self.renew(program, interface, hook) {
            return Ok(Ok(()));
        }
        let other = if hook == Hook::Native {
            Hook::Generic
        } else {
            Hook::Native
        };
        let other = link_name(interface, other);
        // The interface may be described as it was before a link of ours was released.
        if self.held.contains_key(&other) {
            self.own_program = interface.xdp_program;
        }
        if let Some(id) = interface
            .xdp_program
            .filter(|&id| Some(id) != self.own_program)
        {
            bail!(
                "{} already has an XDP program (id {id}), which is left alone",
                interface.name
            );
        }
        self.release(&other);
        match create(program, interface, hook) {
            Ok(link) => {
                // One that a crash left would steer by old tables.
                self.filtered.insert(interface.index);
                self.hold(link_name(interface, hook), link).map(Ok)
            }
            Err(refusal) => Ok(Err(refusal)),
        }
    }

    fn attach_tc(&mut self, program: &mut Program, interface: &Interface) -> Result<()> {
        if self.renew(program, interface, Hook::Tc) {
            return Ok(());
        }
        if !self.needs_filters
            && let Ok(link) = create(program, interface, Hook::Tc)
        {
            return self.hold(link_name(interface, Hook::Tc), link);
        }
        Filter::OF_ROUTER.attach(program.tc()?, &interface.name)?;
        self.needs_filters = true;
        self.filtered.insert(interface.index);
        Ok(())
    }

    /// Points a link that is held at `program`, which costs nothing if it is so already. Says whether
    /// there was one, still attached.
    fn renew(&mut self, program: &mut Program, interface: &Interface, hook: Hook) -> bool {
        let name = link_name(interface, hook);
        let Some(link) = self.held.remove(&name) else {
            return false;
        };
        match update(program, link, hook) {
            Ok(link) => {
                self.held.insert(name, link);
                true
            }
            Err(error) => {
                tracing::warn!(
                    interface = interface.name,
                    hook = hook.label(),
                    cause = %format!("{error:#}"),
                    "the program has been detached, and is attached again"
                );
                self.release(&name);
                false
            }
        }
    }

    fn hold(&mut self, name: String, link: FdLink) -> Result<()> {
        let link = match &self.folder {
            Some(folder) => {
                folder.create()?;
                link.pin(folder.pin(&name))?.into()
            }
            None => link,
        };
        self.held.insert(name, link);
        Ok(())
    }

    /// Detaches from everything else.
    pub(super) fn keep_only(&mut self, wanted: &[(&Interface, Hook)]) {
        let is_wanted = |name: &String| {
            (wanted.iter()).any(|&(interface, hook)| link_name(interface, hook) == *name)
        };
        let others: Vec<_> = self
            .held
            .keys()
            .filter(|name| !is_wanted(name))
            .cloned()
            .collect();
        for name in others {
            self.release(&name);
        }
        let is_tc = |index| {
            (wanted.iter()).any(|&(interface, hook)| (interface.index, hook) == (index, Hook::Tc))
        };
        for index in self.filtered.extract_if(.., |&index| !is_tc(index)) {
            Filter::OF_ROUTER.remove(index);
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

impl Drop for Links {
    fn drop(&mut self) {
        if self.folder.is_none() {
            self.keep_only(&[]);
        }
    }
}

fn create(program: &mut Program, interface: &Interface, hook: Hook) -> Result<FdLink> {
    let mode = match hook {
        Hook::Native => XdpMode::Driver,
        Hook::Generic => XdpMode::Skb,
        Hook::Tc => {
            let (tc, order) = (program.tc()?, TcAttachOptions::TcxOrder(LinkOrder::last()));
            let id = tc.attach_with_options(&interface.name, TcAttachType::Ingress, order)?;
            return Ok(tc.take_link(id)?.try_into()?);
        }
    };
    let xdp = program.xdp_at(hook)?;
    let id = xdp.attach_to_if_index(interface.index, mode)?;
    Ok(xdp.take_link(id)?.try_into()?)
}

/// Fails if the link has been detached, or its interface has gone.
fn update(program: &mut Program, link: FdLink, hook: Hook) -> Result<FdLink> {
    if hook == Hook::Tc {
        let tc = program.tc()?;
        let id = tc.attach_to_link(link.try_into()?)?;
        return Ok(tc.take_link(id)?.try_into()?);
    }
    let xdp = program.xdp_at(hook)?;
    let id = xdp.attach_to_link(link.try_into()?)?;
    Ok(xdp.take_link(id)?.try_into()?)
}
