//! The router's part in the kernel: which program runs, where, and on which tables.

mod forwarding;
mod homes;
mod hot_maps;
mod links;
mod mapped;
mod pins;
mod program;

use std::collections::{BTreeMap, BTreeSet};
use std::os::fd::AsFd;

use anyhow::{Context, Result, bail, ensure};
use cluster::{ReplyMode, Router, XdpMode};
use datapath::{Interface, InterfaceKind, MapLender, Network};
use router_common::maps::sender;

pub use self::forwarding::Forwarding;
use self::forwarding::{Attachment, tag_stripper};
use self::homes::Homes;
pub(crate) use self::hot_maps::HotMaps;
pub use self::links::unload;
use self::links::{Hook, Links};
pub(crate) use self::pins::has_pins;
pub use self::pins::{pin_folder, require_own_pins};
pub use self::program::Program;
use crate::guard::Restrictions;
use crate::one_address::Carrying;
use crate::steering::Steering;
use crate::survey::Survey;

pub(crate) struct Kernel {
    pub(crate) program: Program,
    links: Links,
    homes: Homes,
    /// What the live table was made with.
    pub(crate) forwarding: Forwarding,
    hook: Option<Hook>,
    /// The hook of each exit that has a program, by index.
    exit_hooks: BTreeMap<u32, Hook>,
    mode: Option<&'static str>,
    /// Each interface whose driver refused the program, as it then was, and why.
    native_refusals: BTreeMap<u32, (Interface, String)>,
    /// Lends the program's maps to the node on this machine.
    lender: Option<MapLender>,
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
        let homes = Homes::new(routes, router);
        let settings =
            program::settings_for(routes.config(), router, &homes, interface.index, survey.xsk);
        let program = Program::load(settings, choose(router, survey, None).0).context(
            "cannot load the XDP program, which needs root, or CAP_BPF, CAP_PERFMON and CAP_NET_ADMIN",
        )?;
        Ok(Self {
            program,
            links: Links::new(router),
            homes,
            forwarding: Forwarding::default(),
            hook: None,
            exit_hooks: BTreeMap::new(),
            mode: None,
            native_refusals: BTreeMap::new(),
            lender: None,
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
        restrictions: &Restrictions,
        carrying: &Carrying,
    ) -> Result<()> {
        let (config, router) = (steering.routes.config(), &steering.router);
        let new_homes = is_new.then(|| Homes::new(&steering.routes, router));
        let homes = new_homes.as_ref().unwrap_or(&self.homes);
        let settings =
            program::settings_for(config, router, homes, survey.interface.index, survey.xsk);
        let expected = choose(router, survey, self.native_refusal(&survey.interface)).0;
        let mut replaced = None;
        if !self.program.suits(&settings) {
            let program = Program::load(settings, expected)?;
            replaced = Some(std::mem::replace(&mut self.program, program));
            self.lender = None;
        }
        if let Some(homes) = new_homes {
            self.homes = homes;
        }
        let replies_return = config.reply == ReplyMode::ViaRouter || restrictions.replies_return;
        let unwraps = replies_return || router.ndn_ethernet;
        let mut is_stale = is_new || replaced.is_some();
        let mut push = |kernel: &mut Self, hook, on_exits: &[(&Interface, Hook)]| {
            let attachment = Attachment {
                hook,
                on_exits,
                replies_return,
                unwraps,
            };
            let forwarding = Forwarding::new(survey, &attachment, restrictions, carrying);
            if std::mem::take(&mut is_stale) || forwarding != kernel.forwarding {
                (kernel.program).push(config, &steering.members, &kernel.homes, &forwarding);
                kernel.forwarding = forwarding;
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
            self.attach_to_exits(survey, hook, unwraps, &mut complaints)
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
        self.offer_xsk_maps(config, &wanted, &mut complaints);
        let has_tc = self.attach_tc(&mut wanted, replies_return, &mut complaints);
        self.links.keep_only(&wanted);
        if let Some(earlier) = replaced {
            self.program.succeed(earlier);
        }
        self.mode = hook.and_then(|hook| match restrictions.sender {
            sender::XDP => Some(hook.label()),
            sender::TC if has_tc => Some(Hook::Generic.label()),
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
        self.program.log_no_headroom();
        if let Some(lender) = &mut self.lender {
            lender.lend(self.program.xsk_maps());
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
            let wants_native =
                hook == Hook::Native && (replies_return || exit.kind != InterfaceKind::Veth);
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
    fn attach_tc(
        &mut self,
        wanted: &mut Vec<(&Interface, Hook)>,
        replies_return: bool,
        complaints: &mut BTreeSet<String>,
    ) -> bool {
        // Now, so that stepping down need not wait for the verifier. A refusal is reported below.
        let _ = self.program.verify(Hook::Tc);
        let is_needed = self.program.hot.is_some()
            || !self.forwarding.deferred.is_empty()
            || self.forwarding.client_sender == sender::TC
            || (replies_return
                && (wanted.len() > 1 || self.forwarding.interface.kind == InterfaceKind::Bond))
            || wanted.iter().any(|&(_, hook)| hook == Hook::Generic);
        let (count, mut is_there) = (if replies_return { wanted.len() } else { 1 }, is_needed);
        for (interface, _) in wanted.clone().into_iter().take(count).filter(|_| is_needed) {
            match (self.links.attach(&mut self.program, interface, Hook::Tc)).flatten() {
                Ok(()) => wanted.push((interface, Hook::Tc)),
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
    fn offer_xsk_maps(
        &mut self,
        config: &cluster::Config,
        attached: &[(&Interface, Hook)],
        complaints: &mut BTreeSet<String>,
    ) {
        let can_redirect = |index| {
            attached.iter().any(|&(interface, hook)| {
                interface.index == index
                    && (hook, interface.kind) != (Hook::Native, InterfaceKind::Bond)
            })
        };
        let xsk = self
            .forwarding
            .xsk
            .filter(|&(_, index)| can_redirect(index));
        self.lender = xsk.and_then(|(node, _)| {
            let cluster::Node { name, listen, .. } = config.node(node);
            let lender = self
                .lender
                .take()
                .map_or_else(|| MapLender::listen(*listen), Ok);
            let complain = |error: &_| {
                _ = complaints.insert(format!("cannot feed the af_xdp of {name}: {error}"));
            };
            lender.inspect_err(complain).ok()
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
