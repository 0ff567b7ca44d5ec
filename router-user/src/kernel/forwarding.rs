//! Who in the kernel can send to each node and to the clients, and by which next hop.

use cluster::NodeId;
use datapath::{Interface, NextHop, Offloads};
use router_common::maps::sender;

use super::links::Hook;
use crate::guard::Restrictions;
use crate::one_address::Carrying;
use crate::survey::Survey;

/// How the kernel is to send, given the network around a router.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Forwarding {
    /// The interface that clients reach.
    pub interface: Interface,
    /// The next hop of each node of the file, if the kernel can send on it.
    pub next_hops: Vec<Option<NextHop>>,
    /// The nodes that XDP must leave to the traffic-control program, in order.
    pub deferred: Vec<NodeId>,
    /// Who sends to clients: one of [`sender`].
    pub client_sender: u16,
    /// The node on this machine that has `AF_XDP` sockets, and their interface.
    pub xsk: Option<(NodeId, u32)>,
    /// The VLANs on which the kernel serves plain Ethernet.
    pub vlans: Vec<u16>,
    /// The TCP connections that it leaves to the process.
    pub carrying: Carrying,
}

/// Where XDP runs, or is about to.
pub(super) struct Attachment<'a> {
    pub(super) hook: Hook,
    /// The program on each exit that has one of ours.
    pub(super) on_exits: &'a [(&'a Interface, Hook)],
    /// Whether replies to UDP clients come through the router.
    pub(super) replies_return: bool,
    /// Whether any do.
    pub(super) unwraps: bool,
}

impl Attachment<'_> {
    /// Many drivers send redirected frames only while they have a native program of their own, and
    /// those that refuse one never do.
    pub(super) fn takes_redirects(&self, exit: &Interface) -> bool {
        let is_native =
            |&(one, hook): &(&Interface, _)| one.index == exit.index && hook == Hook::Native;
        self.hook == Hook::Generic
            || (exit.takes_redirects).unwrap_or_else(|| self.on_exits.iter().any(is_native))
    }
}

/// The card that keeps the tags of the router's VLANs from native XDP, if one does.
pub(super) fn tag_stripper(survey: &Survey) -> Option<&Interface> {
    let is_trunk = survey.trunks.contains(&survey.interface.index);
    let mut cards = survey.interface.cards().iter();
    cards.find(|card| is_trunk && Offloads::of(&card.name).strips_tags)
}

impl Forwarding {
    pub(super) fn new(
        survey: &Survey,
        attachment: &Attachment<'_>,
        restrictions: &Restrictions,
        carrying: &Carrying,
    ) -> Self {
        // A socket buffer's tag is beside the frame, and would leave with whatever XDP made of that.
        let hides_tags = |&(interface, hook): &(&Interface, Hook)| {
            hook == Hook::Generic && survey.trunks.contains(&interface.index)
        };
        let is_hidden = hides_tags(&(&survey.interface, attachment.hook));
        let is_lost = tag_stripper(survey).is_some();
        // Replies that come in by an exit are redirected too.
        let is_one_way = attachment.hook == Hook::Native
            && attachment.unwraps
            && !survey.exits.is_empty()
            && survey.interface.takes_redirects == Some(false);
        let for_clients =
            is_hidden || is_lost || is_one_way || attachment.on_exits.iter().any(hides_tags);
        // A reply through the router takes its tag from the request's steering header.
        let for_nodes = is_hidden || (is_lost && attachment.replies_return);
        let is_deaf = |next_hop: &NextHop| {
            let exit = survey
                .exits
                .iter()
                .find(|exit| exit.index == next_hop.ifindex);
            exit.is_some_and(|exit| !attachment.takes_redirects(exit))
        };
        let (mut next_hops, mut deferred) = (Vec::new(), Vec::new());
        for (node, next_hop) in (0..).zip(&survey.next_hops) {
            let is_local = survey.local.contains(&node);
            let next_hop = if is_local {
                Some(NextHop::LOCAL)
            } else {
                *next_hop
            };
            let is_allowed =
                restrictions.sender != sender::PROCESS && !restrictions.detours.contains(&node);
            let next_hop = next_hop.filter(|_| is_allowed);
            let must_defer = is_local || for_nodes || restrictions.sender == sender::TC;
            if next_hop.is_some_and(|next_hop| must_defer || is_deaf(&next_hop)) {
                deferred.push(node);
            }
            next_hops.push(next_hop);
        }
        // The kernel knows one address and one MTU, so a VLAN with its own takes the slow path.
        let shape = |interface: &Interface| (interface.mac, interface.mtu);
        let alike = (survey.vlans.iter()).filter(|(_, one)| shape(one) == shape(&survey.interface));
        Self {
            vlans: alike.map(|&(vlan, _)| vlan).collect(),
            // Its program's id changes with each attachment, and is no reason to push.
            interface: Interface {
                xdp_program: None,
                ..survey.interface.clone()
            },
            next_hops,
            deferred,
            client_sender: (restrictions.sender).max(if for_clients {
                sender::TC
            } else {
                sender::XDP
            }),
            xsk: survey.xsk,
            carrying: carrying.clone(),
        }
    }
}
