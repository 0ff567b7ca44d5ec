//! The interfaces that members use XDP on, and the filters on this machine's.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket};

use cluster::{Config, ReplyMode, Router, Routes, XdpMode};
use datapath::{Interface, Network};
use router_user::{Forwarding, Program};

use super::{Findings, is_local, machine, members, offloads, sysctl};

/// A 4 KiB page, less XDP's headroom, the kernel's own tail and the Ethernet headers.
const MAX_NATIVE_MTU: u32 = 3498;
const STRICT: u64 = 1;

pub(super) fn router(network: &Network, routes: &Routes, router: &Router, findings: &mut Findings) {
    let (config, name) = (routes.config(), &router.name);
    let interface = match network.interface(&router.interface) {
        Ok(interface) => interface,
        Err(error) => {
            return findings.fail(
                "interface",
                error,
                format!("correct the interface key of {name}"),
            );
        }
    };
    if router.xdp == XdpMode::Off {
        return findings.ok("xdp", format!("{name} is set to use the slow path"));
    }
    if !interface.is_ethernet {
        let fact = format!(
            "{} is not Ethernet, so {name} steers on the slow path",
            interface.name
        );
        return findings.warn(
            "interface",
            fact,
            "name an Ethernet interface, or set xdp = \"off\"",
        );
    }
    if machine::may_route(name, findings) {
        let forwarding = Forwarding {
            interface: interface.clone(),
            next_hops: vec![None; config.nodes.len()],
            ..Forwarding::default()
        };
        match Program::detached(routes, router, &forwarding) {
            Ok(_) => findings.ok("xdp", "the kernel accepts the program"),
            Err(error) => {
                let cure = "use Linux 6.1 or later, and allow bpf(2) in any seccomp profile";
                findings.warn(
                    "xdp",
                    format!(
                        "the kernel refuses the program: {:.300}",
                        format!("{error:#}")
                    ),
                    cure,
                );
            }
        }
    }
    if let Some(id) = interface
        .xdp_program
        .filter(|_| !members::runs_xdp(config, name))
    {
        findings.warn(
            "xdp",
            format!(
                "{} has an XDP program (id {id}); {name} replaces only its own",
                interface.name
            ),
            "if it is not hashroute's, detach it or use another interface",
        );
    }
    machine::pins(router, findings);
    let toward = |node: &cluster::Node| network.interface_toward(router.own_ip(), node.listen.ip());
    let exits = config
        .nodes
        .iter()
        .filter_map(toward)
        .chain([interface.clone()]);
    let links: BTreeMap<_, _> = exits.map(|link| (link.index, link)).collect();
    for link in links.values() {
        driver(link, router.xdp, link.index == interface.index, findings);
        mtu(link, interface.mtu, findings);
    }
    for card in interface.cards() {
        offloads::check(&card.name, config.reply == ReplyMode::ViaRouter, findings);
    }
}

/// A node that cannot use its `af_xdp` interface serves from its sockets.
pub(super) fn af_xdp(
    network: &Network,
    config: &Config,
    node: &cluster::Node,
    findings: &mut Findings,
) {
    let (name, Some(wanted)) = (&node.name, &node.af_xdp) else {
        return;
    };
    let lacking = machine::lacking_for_xdp().join(", ");
    let has_router = config
        .routers
        .iter()
        .any(|router| is_local(router.own_ip()));
    let correct = format!("correct the af_xdp key of {name}");
    let (cause, cure) = match network.interface(wanted) {
        Err(error) => (error.to_string(), correct),
        Ok(link) if !link.is_ethernet => (format!("{wanted} is not Ethernet"), correct),
        Ok(link) if link.xdp_program.is_some() && !has_router && !is_taken(node.listen) => (
            format!("{wanted} has another XDP program"),
            "detach that, or name another interface".to_owned(),
        ),
        Ok(_) if !lacking.is_empty() => (
            format!("it lacks {lacking}"),
            "grant these in its unit, and allow the address family AF_XDP".to_owned(),
        ),
        Ok(_) => return findings.ok("af_xdp", format!("{name} may use {wanted}")),
    };
    findings.warn("af_xdp", format!("{name} uses its sockets: {cause}"), cure);
}

/// Whether something, presumably the member itself, listens there.
fn is_taken(address: SocketAddr) -> bool {
    UdpSocket::bind(address).is_err()
}

fn driver(link: &Interface, mode: XdpMode, is_client_side: bool, findings: &mut Findings) {
    let name = &link.name;
    let (fact, cure) = match (link.native_obstacle(), link.has_native_xdp) {
        _ if mode == XdpMode::Generic => {
            return findings.ok("driver", format!("{name} is set to generic XDP"));
        }
        (Some(cure), _) => (format!("native XDP cannot send on {name}"), cure),
        (None, Some(true)) => return findings.ok("driver", format!("{name} runs XDP natively")),
        (None, Some(false)) if !is_client_side => {
            let fact = format!(
                "the driver of {name} has no native XDP, so requests leave it through the network stack, which is slower"
            );
            return findings.warn(
                "driver",
                fact,
                "reach the nodes by an interface whose driver has it",
            );
        }
        (None, Some(false)) => (
            format!("the driver of {name} has no native XDP, and generic mode is slower"),
            "use a physical interface whose driver has it, or set xdp = \"generic\"".to_owned(),
        ),
        (None, None) => (
            format!("this kernel does not say whether {name} has native XDP"),
            "start the router, and read the mode in `hashroute status`".to_owned(),
        ),
    };
    if mode == XdpMode::Native && link.has_native_xdp.is_some() {
        findings.fail("driver", fact, cure);
    } else {
        findings.warn("driver", fact, cure);
    }
}

fn mtu(link: &Interface, of_clients: u32, findings: &mut Findings) {
    let Interface { name, mtu, .. } = link;
    let may_be_native = link.has_native_xdp != Some(false);
    if *mtu > MAX_NATIVE_MTU && may_be_native && link.has_multi_buffer_xdp != Some(true) {
        let fact = format!(
            "at MTU {mtu}, the driver of {name} refuses native XDP unless it has multi-buffer XDP, which it does not report"
        );
        findings.warn(
            "mtu",
            fact,
            format!("ip link set {name} mtu {MAX_NATIVE_MTU}"),
        );
    } else if *mtu < of_clients.min(MAX_NATIVE_MTU) {
        let fact = format!(
            "{name} has MTU {mtu} and clients have {of_clients}, so long Interests take the slow path"
        );
        findings.warn(
            "mtu",
            fact,
            format!("ip link set {name} mtu {}", of_clients.min(MAX_NATIVE_MTU)),
        );
    } else {
        findings.ok("mtu", format!("{name} has {mtu}"));
    }
}

/// A direct reply comes from a node with a router's address, which a gateway may take for forged.
pub(super) fn reverse_path(network: &Network, config: &Config, findings: &mut Findings) {
    let toward = |ip: IpAddr| {
        Some(
            network
                .interface_toward(Ipv4Addr::UNSPECIFIED.into(), ip)?
                .name,
        )
    };
    let setting = |link: &str, key| sysctl(&format!("net/ipv4/conf/{link}/{key}"));
    let in_force = |link: &str, key| setting(link, key).max(setting("all", key));
    let direct = config
        .nodes
        .iter()
        .filter(|node| config.reply == ReplyMode::Direct && node.listen.is_ipv4());
    let mut links: Vec<_> = direct.filter_map(|node| toward(node.listen.ip())).collect();
    links.sort_unstable();
    links.dedup();
    let before = findings.0.len();
    for link in links
        .iter()
        .filter(|link| setting(link, "forwarding") == Some(1))
    {
        let routers = || config.routers.iter().flat_map(Router::client_side_ips);
        let is_strict = in_force(link, "rp_filter") == Some(STRICT);
        let mut cures = Vec::new();
        if is_strict && routers().any(|ip| toward(ip).as_ref() != Some(link)) {
            cures.push(format!("net/ipv4/conf/{link}/rp_filter=2"));
        }
        if in_force(link, "accept_local") == Some(0) && routers().any(is_local) {
            cures.push(format!("net/ipv4/conf/{link}/accept_local=1"));
        }
        if !cures.is_empty() {
            findings.warn(
                "rp_filter",
                format!(
                    "direct replies that this machine forwards from {link} are dropped as forged"
                ),
                format!(
                    "sysctl -w {}, or set reply = \"via-router\"",
                    cures.join(" ")
                ),
            );
        }
    }
    if findings.0.len() == before {
        findings.ok(
            "rp_filter",
            "this machine's reverse-path filter drops no reply",
        );
    }
}
