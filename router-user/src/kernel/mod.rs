//! The router's part in the kernel: which program runs, where, and on which tables.

mod hot_maps;
mod layout;
mod links;
mod mapped;
mod program;

use std::collections::BTreeSet;

use anyhow::{Context, Result, bail, ensure};
use cluster::{ReplyMode, Router, XdpMode};

pub(crate) use self::hot_maps::HotMaps;
use self::layout::Layout;
pub use self::links::unload;
use self::links::{Hook, Links};
pub use self::program::{Program, Surroundings};
pub(crate) use self::program::{load_lane, program};
use crate::Interface;
use crate::network::Survey;
use crate::steering::Steering;

pub(crate) struct Kernel {
    pub(crate) program: Program,
    links: Links,
    layout: Layout,
    /// What the live table was made with.
    pub(crate) around: Surroundings,
    hook: Option<Hook>,
    /// The interface on which the driver refused the program, as it then was, and why.
    native_refusal: Option<(Interface, String)>,
    /// What has been logged and is still so.
    complaints: BTreeSet<String>,
}

impl Kernel {
    /// Loads the program, which [`Self::follow`] then attaches.
    pub(crate) fn load(steering: &Steering, interface: &Interface) -> Result<Self> {
        ensure!(
            interface.is_ethernet,
            "{} is not an Ethernet interface",
            interface.name
        );
        let (routes, router) = (&steering.routes, &steering.router);
        let layout = Layout::new(routes, router);
        let settings = program::settings_for(routes.config(), router, &layout, interface.index);
        let program = Program::load(settings).context(
            "cannot load the XDP program, which needs root, or CAP_BPF, CAP_PERFMON and CAP_NET_ADMIN",
        )?;
        Ok(Self {
            program,
            links: Links::new(router),
            layout,
            around: Surroundings::default(),
            hook: None,
            native_refusal: None,
            complaints: BTreeSet::new(),
        })
    }

    /// `native` or `generic`, if the program is attached.
    pub(crate) fn mode(&self) -> Option<&'static str> {
        self.hook.map(Hook::label)
    }

    /// Brings the program, its tables and its links in line with the cluster and the network. An
    /// error means that a new program was needed and refused, and that nothing has changed.
    pub(crate) fn follow(
        &mut self,
        steering: &Steering,
        is_new: bool,
        survey: &Survey,
    ) -> Result<()> {
        let (config, router) = (steering.routes.config(), &steering.router);
        let new_layout = is_new.then(|| Layout::new(&steering.routes, router));
        let layout = new_layout.as_ref().unwrap_or(&self.layout);
        let settings = program::settings_for(config, router, layout, survey.interface.index);
        let mut replaced = None;
        if !self.program.suits(&settings) {
            replaced = Some(std::mem::replace(
                &mut self.program,
                Program::load(settings)?,
            ));
            self.links.outdate();
        }
        if let Some(layout) = new_layout {
            self.layout = layout;
        }
        let mut is_stale = is_new || replaced.is_some();
        // The first push is for the hook that is expected, so that no packet meets an empty table.
        let mut push = |kernel: &mut Self, hook| {
            let around = usable(survey, hook);
            if std::mem::take(&mut is_stale) || around != kernel.around {
                kernel
                    .program
                    .push(config, &steering.members, &kernel.layout, &around);
                kernel.around = around;
            }
        };
        let expected = self.choose(router, survey).0;
        push(self, expected);
        let mut complaints = BTreeSet::new();
        let attached = self.attach(steering, survey, &mut complaints);
        let hook = attached.inspect_err(|error| {
            self.links.keep_only(&[]);
            complaints.insert(format!("{error:#}, so every request takes the slow path"));
        });
        let hook = hook.ok();
        push(self, hook.unwrap_or(expected));
        if let Some(earlier) = replaced {
            self.program.succeed(earlier);
        }
        self.announce(hook, &survey.interface, complaints);
        Ok(())
    }

    /// Why the program is not attached.
    pub(crate) fn trouble(&self) -> String {
        let complaints: Vec<_> = self.complaints.iter().cloned().collect();
        complaints.join("; ")
    }

    pub(crate) fn flush_log(&mut self) {
        self.program.flush_log();
    }

    fn announce(
        &mut self,
        hook: Option<Hook>,
        interface: &Interface,
        complaints: BTreeSet<String>,
    ) {
        for complaint in complaints.difference(&self.complaints) {
            tracing::warn!("{complaint}");
        }
        if let Some(hook) = hook.filter(|&hook| self.hook != Some(hook)) {
            tracing::info!(
                interface = interface.name,
                mode = hook.label(),
                "XDP attached"
            );
        }
        (self.hook, self.complaints) = (hook, complaints);
    }

    /// The hook to use, and what speaks against native mode.
    fn choose(&self, router: &Router, survey: &Survey) -> (Hook, Option<String>) {
        let refusal = self.native_refusal.as_ref().filter(|(then, _)| {
            (then.index, then.mtu) == (survey.interface.index, survey.interface.mtu)
        });
        let all = || survey.exits.iter().chain([&survey.interface]);
        let obstacle = (refusal.map(|(_, why)| why.clone()))
            .or_else(|| all().find_map(Interface::native_obstacle));
        match router.xdp {
            XdpMode::Generic => (Hook::Generic, None),
            XdpMode::Auto if obstacle.is_some() => (Hook::Generic, obstacle),
            _ => (Hook::Native, obstacle),
        }
    }

    fn attach(
        &mut self,
        steering: &Steering,
        survey: &Survey,
        complaints: &mut BTreeSet<String>,
    ) -> Result<Hook> {
        let (router, interface) = (&steering.router, &survey.interface);
        let (hook, obstacle) = self.choose(router, survey);
        match (hook, obstacle) {
            (Hook::Native, Some(why)) => bail!("native XDP cannot work: {why}"),
            (_, Some(why)) => {
                complaints.insert(format!("XDP is in generic mode, which is slower: {why}"));
            }
            (_, None) => {}
        }
        self.require_free(interface)?;
        if let Err(error) = self.links.attach(&mut self.program, interface, hook) {
            if hook != Hook::Native {
                return Err(error.context(format!("cannot attach XDP to {}", interface.name)));
            }
            let why = format!(
                "the driver of {} refuses it at MTU {} ({error:#})",
                interface.name, interface.mtu
            );
            self.native_refusal = Some((interface.clone(), why));
            return self.attach(steering, survey, complaints);
        }
        let mut wanted = vec![(interface, hook)];
        // Many drivers send redirected frames only while they have a program of their own.
        let carries_replies = steering.routes.config().reply == ReplyMode::ViaRouter;
        let needs_program =
            |exit: &&Interface| carries_replies || (hook == Hook::Native && !exit.is_veth);
        let exits = survey
            .exits
            .iter()
            .filter(needs_program)
            .map(|exit| (exit, hook));
        let late = self.program.hot.as_ref().map(|_| (interface, Hook::Late));
        for (other, hook) in exits.chain(late) {
            let free = if hook == Hook::Late {
                Ok(())
            } else {
                self.require_free(other)
            };
            match free.and_then(|()| self.links.attach(&mut self.program, other, hook)) {
                Ok(()) => wanted.push((other, hook)),
                Err(error) => {
                    let (hook, name) = (hook.label(), &other.name);
                    complaints.insert(format!(
                        "some packets take the slow path: no {hook} program on {name}: {error:#}"
                    ));
                }
            }
        }
        self.links.keep_only(&wanted);
        Ok(hook)
    }

    fn require_free(&self, interface: &Interface) -> Result<()> {
        match interface.xdp_program {
            Some(id) if !self.links.has_xdp(interface) => {
                bail!(
                    "{} already has an XDP program (id {id}), which is left alone",
                    interface.name
                )
            }
            _ => Ok(()),
        }
    }
}

/// The survey, less the ways that a program at `hook` cannot send on.
fn usable(survey: &Survey, hook: Hook) -> Surroundings {
    let is_deaf = |index| {
        let exit = survey.exits.iter().find(|exit| exit.index == index);
        hook == Hook::Native && exit.is_some_and(|exit| exit.takes_redirects == Some(false))
    };
    Surroundings {
        // Its program's id changes with each attachment, and is no reason to push.
        interface: Interface {
            xdp_program: None,
            ..survey.interface.clone()
        },
        ways: survey
            .ways
            .iter()
            .map(|way| way.filter(|way| !is_deaf(way.ifindex)))
            .collect(),
    }
}
