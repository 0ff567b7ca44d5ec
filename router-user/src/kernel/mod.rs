//! The router's part in the kernel: which program runs, where, and on which tables.

mod filter;
mod hot_maps;
mod layout;
mod links;
mod mapped;
mod pins;
mod program;
mod surroundings;

use std::collections::{BTreeMap, BTreeSet};
use std::os::fd::AsFd;

use anyhow::{Context, Result, bail, ensure};
use cluster::{ReplyMode, Router, XdpMode};
use router_common::maps::sender;

pub(crate) use self::hot_maps::HotMaps;
use self::layout::Layout;
pub use self::links::unload;
use self::links::{Hook, Links};
pub(crate) use self::pins::has_pins;
pub use self::pins::{pin_folder, require_own_pins};
pub use self::program::Program;
pub(crate) use self::program::{load_lane, program};
pub use self::surroundings::Surroundings;
use self::surroundings::{Placement, tag_stripper};
use crate::guard::Caution;
use crate::lane::Host;
use crate::network::Survey;
use crate::steering::Steering;
use crate::{Interface, Kind, Network};

pub(crate) struct Kernel {
    pub(crate) program: Program,
    links: Links,
    layout: Layout,
    /// What the live table was made with.
    pub(crate) around: Surroundings,
    hook: Option<Hook>,
    /// The hook of each exit that has a program, by index.
    exit_hooks: BTreeMap<u32, Hook>,
    mode: Option<&'static str>,
    /// Each interface whose driver refused the program, as it then was, and why.
    native_refusals: BTreeMap<u32, (Interface, String)>,
    /// Lends the program's maps to the node on this machine.
    host: Option<Host>,
    /// What has been logged and is still so.
    complaints: BTreeSet<String>,
}

/// Whether anybody has an XDP program on the router's interface.
fn has_program(router: &Router) -> bool {
    let interface = Network::open().and_then(|network| network.interface(&router.interface));
    interface.is_ok_and(|interface| interface.xdp_program.is_some())
}

impl Kernel {
    /// Loads the program, which [`Self::follow`] then attaches.
    pub(crate) fn load(steering: &Steering, survey: &Survey) -> Result<Self> {
        let (routes, router, interface) = (&steering.routes, &steering.router, &survey.interface);
        ensure!(
            interface.is_ethernet,
            "{} is not an Ethernet interface",
            interface.name
        );
        let layout = Layout::new(routes, router);
        let settings = program::settings_for(
            routes.config(),
            router,
            &layout,
            interface.index,
            survey.lane,
        );
        let program = Program::load(settings, choose(router, survey, None).0).context(
            "cannot load the XDP program, which needs root, or CAP_BPF, CAP_PERFMON and CAP_NET_ADMIN",
        )?;
        Ok(Self {
            program,
            links: Links::new(router),
            layout,
            around: Surroundings::default(),
            hook: None,
            exit_hooks: BTreeMap::new(),
            mode: None,
            native_refusals: BTreeMap::new(),
            host: None,
            complaints: BTreeSet::new(),
        })
    }

    pub(crate) fn is_attached(&self) -> bool {
        self.hook.is_some()
    }

    /// `native` if it steers in the driver, `generic` if in the network stack.
    pub(crate) fn mode(&self) -> Option<&'static str> {
        self.mode
    }

    /// Brings the program, its tables and its links in line with the cluster and the network. An
    /// error means that a new program was needed and refused, and that nothing has changed.
    pub(crate) fn follow(
        &mut self,
        steering: &Steering,
        is_new: bool,
        survey: &Survey,
        caution: &Caution,
    ) -> Result<()> {
        let (config, router) = (steering.routes.config(), &steering.router);
        let new_layout = is_new.then(|| Layout::new(&steering.routes, router));
        let layout = new_layout.as_ref().unwrap_or(&self.layout);
        let settings =
            program::settings_for(config, router, layout, survey.interface.index, survey.lane);
        let expected = choose(router, survey, self.native_refusal(&survey.interface)).0;
        let mut replaced = None;
        if !self.program.suits(&settings) {
            let program = Program::load(settings, expected)?;
            replaced = Some(std::mem::replace(&mut self.program, program));
            self.host = None;
        }
        if let Some(layout) = new_layout {
            self.layout = layout;
        }
        let replies_return = config.reply == ReplyMode::ViaRouter || caution.replies_return;
        let mut is_stale = is_new || replaced.is_some();
        let mut push = |kernel: &mut Self, hook, on_exits: &[(&Interface, Hook)]| {
            let placement = Placement {
                hook,
                on_exits,
                replies_return,
            };
            let around = Surroundings::new(survey, &placement, caution);
            if std::mem::take(&mut is_stale) || around != kernel.around {
                (kernel.program).push(config, &steering.members, &kernel.layout, &around);
                kernel.around = around;
            }
        };
        // The first push is for what is expected, so that no packet meets an empty table.
        let as_before = |exit| Some((exit, *self.exit_hooks.get(&(exit as &Interface).index)?));
        let before: Vec<_> = survey.exits.iter().filter_map(as_before).collect();
        push(self, expected, &before);
        let mut complaints = BTreeSet::new();
        let hook = self
            .attach(router, survey, &mut complaints)
            .inspect_err(|error| {
                complaints.insert(format!("{error:#}, so every request takes the slow path"));
            });
        let hook = hook.ok();
        let on_exits = hook.map_or_else(Vec::new, |hook| {
            self.attach_to_exits(survey, hook, replies_return, &mut complaints)
        });
        push(self, hook.unwrap_or(expected), &on_exits);
        self.exit_hooks = on_exits
            .iter()
            .map(|(exit, hook)| (exit.index, *hook))
            .collect();
        let mut wanted: Vec<_> = hook
            .map(|hook| (&survey.interface, hook))
            .into_iter()
            .collect();
        wanted.extend(on_exits);
        self.host_lane(config, &wanted, &mut complaints);
        let has_late = self.attach_late(&mut wanted, replies_return, &mut complaints);
        self.links.keep_only(&wanted);
        if let Some(earlier) = replaced {
            self.program.succeed(earlier);
        }
        self.mode = hook.and_then(|hook| match caution.sender {
            sender::XDP => Some(hook.label()),
            sender::LATE if has_late => Some(Hook::Generic.label()),
            _ => None,
        });
        self.announce(hook, &survey.interface, complaints);
        Ok(())
    }

    /// Why the program is not attached.
    pub(crate) fn trouble(&self) -> String {
        let complaints: Vec<_> = self.complaints.iter().cloned().collect();
        complaints.join("; ")
    }

    /// Does what needs no change of tables.
    pub(crate) fn tick(&mut self) {
        self.program.flush_log();
        if let Some(host) = &mut self.host {
            host.lend(self.program.lane_maps());
        }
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

    /// Why the driver refused the program, unless the interface has since changed.
    fn native_refusal(&self, interface: &Interface) -> Option<&String> {
        let shape = |one: &Interface| (one.mtu, one.ports.len(), one.has_native_xdp);
        let (then, why) = self.native_refusals.get(&interface.index)?;
        (shape(then) == shape(interface)).then_some(why)
    }

    /// Says whether the driver took it. If not, it is not asked again, since asking can reset a NIC.
    fn attach_natively(&mut self, interface: &Interface) -> Result<bool> {
        if self.native_refusal(interface).is_some() {
            return Ok(false);
        }
        let name = &interface.name;
        let why = if interface.has_native_xdp == Some(false) {
            format!("the driver of {name} does not support XDP in native mode")
        } else if let Err(error) = self
            .links
            .attach(&mut self.program, interface, Hook::Native)?
        {
            let program = self.program.xdp()?.fd()?.as_fd();
            let words = Network::open()?.native_refusal(interface.index, program);
            let words = words.unwrap_or_else(|| format!("{error:#}"));
            format!("the driver of {name} refuses native XDP: {words}")
        } else {
            return Ok(true);
        };
        (self.native_refusals).insert(interface.index, (interface.clone(), why));
        Ok(false)
    }

    fn attach_generically(&mut self, interface: &Interface) -> Result<Hook> {
        let attached = self
            .links
            .attach(&mut self.program, interface, Hook::Generic)?;
        attached.with_context(|| format!("cannot attach XDP to {}", interface.name))?;
        Ok(Hook::Generic)
    }

    fn attach(
        &mut self,
        router: &Router,
        survey: &Survey,
        complaints: &mut BTreeSet<String>,
    ) -> Result<Hook> {
        let interface = &survey.interface;
        match choose(router, survey, self.native_refusal(interface)) {
            (Hook::Native, Some(why)) => bail!("native XDP cannot work: {why}"),
            (Hook::Native, None) if self.attach_natively(interface)? => {
                if let Some(card) = tag_stripper(survey) {
                    complaints.insert(format!(
                        "{0} strips VLAN tags before XDP, so what is sent to clients goes through the network stack, which is slower; run `ethtool -K {0} rxvlan off`",
                        card.name
                    ));
                }
                Ok(Hook::Native)
            }
            (Hook::Native, None) => self.attach(router, survey, complaints),
            (_, why) => {
                let hook = self.attach_generically(interface)?;
                let slower = |why| format!("XDP is in generic mode, which is slower: {why}");
                complaints.extend(why.map(slower));
                Ok(hook)
            }
        }
    }

    /// An exit needs a program to unwrap replies, and on most drivers to send redirected frames.
    fn attach_to_exits<'a>(
        &mut self,
        survey: &'a Survey,
        hook: Hook,
        replies_return: bool,
        complaints: &mut BTreeSet<String>,
    ) -> Vec<(&'a Interface, Hook)> {
        let mut attached = Vec::new();
        for exit in &survey.exits {
            let wants_native = hook == Hook::Native && (replies_return || exit.kind != Kind::Veth);
            let mut attach = || {
                if wants_native && self.attach_natively(exit)? {
                    return Ok(Some(Hook::Native));
                }
                if let Some(why) = self.native_refusal(exit).filter(|_| wants_native) {
                    complaints.insert(format!(
                        "requests leave {} through the network stack, which is slower: {why}",
                        exit.name
                    ));
                }
                replies_return
                    .then(|| self.attach_generically(exit))
                    .transpose()
            };
            match attach() {
                Ok(hook) => attached.extend(hook.map(|hook| (exit, hook))),
                Err(error) => {
                    let name = &exit.name;
                    complaints.insert(format!("XDP cannot use {name}, which is slower: {error:#}"));
                }
            }
        }
        attached
    }

    /// Adds the traffic-control program if XDP leaves it anything. Says whether it is there.
    fn attach_late(
        &mut self,
        wanted: &mut Vec<(&Interface, Hook)>,
        replies_return: bool,
        complaints: &mut BTreeSet<String>,
    ) -> bool {
        // Now, so that stepping down need not wait for the verifier. A refusal is reported below.
        let _ = self.program.verify(Hook::Late);
        let is_needed = self.program.hot.is_some()
            || !self.around.deferred.is_empty()
            || self.around.client_sender == sender::LATE
            || (replies_return && (wanted.len() > 1 || self.around.interface.kind == Kind::Bond))
            || wanted.iter().any(|&(_, hook)| hook == Hook::Generic);
        let (count, mut is_there) = (if replies_return { wanted.len() } else { 1 }, is_needed);
        for (interface, _) in wanted.clone().into_iter().take(count).filter(|_| is_needed) {
            match (self.links.attach(&mut self.program, interface, Hook::Late)).flatten() {
                Ok(()) => wanted.push((interface, Hook::Late)),
                Err(error) => {
                    is_there = false;
                    complaints.insert(format!(
                        "some packets take the slow path: no traffic-control program on {}: {error:#}",
                        interface.name
                    ));
                }
            }
        }
        is_there
    }

    /// A socket on a bond gets nothing from native XDP, which runs under it.
    fn host_lane(
        &mut self,
        config: &cluster::Config,
        attached: &[(&Interface, Hook)],
        complaints: &mut BTreeSet<String>,
    ) {
        let can_hand_over = |index| {
            attached.iter().any(|&(interface, hook)| {
                interface.index == index && (hook, interface.kind) != (Hook::Native, Kind::Bond)
            })
        };
        let lane = self.around.lane.filter(|&(_, index)| can_hand_over(index));
        self.host = lane.and_then(|(node, _)| {
            let cluster::Node { name, listen, .. } = config.node(node);
            let host = self.host.take().map_or_else(|| Host::listen(*listen), Ok);
            let complain = |error: &_| {
                _ = complaints.insert(format!("cannot feed the af_xdp of {name}: {error}"));
            };
            host.inspect_err(complain).ok()
        });
    }
}

/// The hook to use, and what speaks against native mode.
fn choose(router: &Router, survey: &Survey, refusal: Option<&String>) -> (Hook, Option<String>) {
    let obstacle =
        (refusal.cloned()).or_else(|| survey.interfaces().find_map(Interface::native_obstacle));
    match router.xdp {
        XdpMode::Generic => (Hook::Generic, None),
        XdpMode::Auto if obstacle.is_some() => (Hook::Generic, obstacle),
        _ => (Hook::Native, obstacle),
    }
}
