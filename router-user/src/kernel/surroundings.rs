//! Who in the kernel can send to each node and to the clients, and by which way.

use cluster::NodeId;
use router_common::maps::sender;

use super::links::Hook;
use crate::guard::Caution;
use crate::network::Survey;
use crate::{Interface, Offloads, Way};

/// The network around a router.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Surroundings {
    /// The interface that clients reach.
    pub interface: Interface,
    /// The way to each node of the file, if the kernel can send on it.
    pub ways: Vec<Option<Way>>,
    /// The nodes that XDP must leave to the traffic-control program, in order.
    pub deferred: Vec<NodeId>,
    /// Who sends to clients: one of [`sender`].
    pub client_sender: u16,
    /// The node on this machine that has `AF_XDP` sockets, and their interface.
    pub lane: Option<(NodeId, u32)>,
}

/// Where XDP runs, or is about to.
pub(super) struct Placement<'a> {
    pub(super) hook: Hook,
    /// The program on each exit that has one of ours.
    pub(super) on_exits: &'a [(&'a Interface, Hook)],
    pub(super) replies_return: bool,
}

impl Placement<'_> {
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

impl Surroundings {
    pub(super) fn new(survey: &Survey, placement: &Placement<'_>, caution: &Caution) -> Self {
        // A socket buffer's tag is beside the frame, and would leave with whatever XDP made of that.
        let hides_tags = |&(interface, hook): &(&Interface, Hook)| {
            hook == Hook::Generic && survey.trunks.contains(&interface.index)
        };
        let is_hidden = hides_tags(&(&survey.interface, placement.hook));
        let is_lost = tag_stripper(survey).is_some();
        // Replies that come in by an exit are redirected too.
        let is_one_way = placement.hook == Hook::Native
            && placement.replies_return
            && !survey.exits.is_empty()
            && survey.interface.takes_redirects == Some(false);
        let for_clients =
            is_hidden || is_lost || is_one_way || placement.on_exits.iter().any(hides_tags);
        // A reply through the router takes its tag from the request's steering header.
        let for_nodes = is_hidden || (is_lost && placement.replies_return);
        let is_deaf = |way: &Way| {
            let exit = survey.exits.iter().find(|exit| exit.index == way.ifindex);
            exit.is_some_and(|exit| !placement.takes_redirects(exit))
        };
        let (mut ways, mut deferred) = (Vec::new(), Vec::new());
        for (node, way) in (0..).zip(&survey.ways) {
            let is_local = survey.local.contains(&node);
            let way = if is_local { Some(Way::LOCAL) } else { *way };
            let is_allowed = caution.sender != sender::PROCESS && !caution.detours.contains(&node);
            let way = way.filter(|_| is_allowed);
            let must_defer = is_local || for_nodes || caution.sender == sender::LATE;
            if way.is_some_and(|way| must_defer || is_deaf(&way)) {
                deferred.push(node);
            }
            ways.push(way);
        }
        Self {
            // Its program's id changes with each attachment, and is no reason to push.
            interface: Interface {
                xdp_program: None,
                ..survey.interface.clone()
            },
            ways,
            deferred,
            client_sender: (caution.sender).max(if for_clients {
                sender::LATE
            } else {
                sender::XDP
            }),
            lane: survey.lane,
        }
    }
}
