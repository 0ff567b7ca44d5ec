//! A network interface, as the kernel describes it.

use netlink_packet_route::link::{
    InfoData, InfoKind, InfoVlan, LinkAttribute, LinkInfo, LinkLayerType, LinkMessage, LinkXdp,
    VlanProtocol,
};

use super::features::{NETDEV_XDP_ACT_BASIC, NETDEV_XDP_ACT_NDO_XMIT, NETDEV_XDP_ACT_RX_SG};

/// The kinds of interface that XDP treats differently.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum InterfaceKind {
    /// One end of a veth pair.
    Veth,
    /// A bond, whose native XDP runs on the interfaces under it.
    Bond,
    /// Any other.
    #[default]
    Other,
}

/// A network interface.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Interface {
    /// Its name.
    pub name: String,
    /// Its index.
    pub index: u32,
    /// Its MAC address.
    pub mac: [u8; 6],
    /// Its MTU.
    pub mtu: u32,
    /// Whether it carries Ethernet frames, which is what the XDP program reads.
    pub is_ethernet: bool,
    /// Its kind.
    pub kind: InterfaceKind,
    /// The most receive queues that it can have.
    pub queues: u32,
    /// If it is a bond, the interfaces under it.
    pub ports: Vec<Interface>,
    /// If it is an 802.1Q interface on another of this namespace: that one's index, and the tag.
    pub vlan: Option<(u32, u16)>,
    /// The id of the XDP program on it.
    pub xdp_program: Option<u32>,
    /// Whether its driver runs XDP programs. Kernels before 6.3 do not say.
    pub has_native_xdp: Option<bool>,
    /// Whether it does so on frames that span several buffers. Likewise.
    pub has_multi_buffer_xdp: Option<bool>,
    /// Whether it sends frames that native XDP gives it. Likewise.
    pub takes_redirects: Option<bool>,
}

impl Interface {
    pub(super) fn new(message: &LinkMessage, xdp_features: Option<u64>) -> Self {
        let can = |action| xdp_features.map(|features| features & action != 0);
        let mut interface = Self {
            index: message.header.index,
            is_ethernet: message.header.link_layer_type == LinkLayerType::Ether,
            has_native_xdp: can(NETDEV_XDP_ACT_BASIC),
            has_multi_buffer_xdp: can(NETDEV_XDP_ACT_RX_SG),
            takes_redirects: can(NETDEV_XDP_ACT_NDO_XMIT),
            ..Self::default()
        };
        let (mut parent, mut tag, mut is_parent_elsewhere) = (None, None, false);
        for attribute in &message.attributes {
            match attribute {
                LinkAttribute::IfName(name) => interface.name.clone_from(name),
                LinkAttribute::Address(mac) => {
                    interface.mac = mac[..].try_into().unwrap_or_default();
                }
                LinkAttribute::Mtu(mtu) => interface.mtu = *mtu,
                LinkAttribute::NumRxQueues(queues) => interface.queues = *queues,
                LinkAttribute::Link(index) => parent = Some(*index),
                LinkAttribute::LinkNetNsId(_) => is_parent_elsewhere = true,
                LinkAttribute::Xdp(facts) => {
                    interface.xdp_program = facts.iter().find_map(program_id);
                }
                LinkAttribute::LinkInfo(facts) => {
                    interface.kind = facts.iter().find_map(kind).unwrap_or_default();
                    tag = facts.iter().find_map(vlan_tag);
                }
                _ => {}
            }
        }
        interface.vlan = parent.zip(tag).filter(|_| !is_parent_elsewhere);
        interface
    }

    /// The interfaces on which its native XDP runs: a bond's ports, or else itself.
    pub fn cards(&self) -> &[Self] {
        if self.kind == InterfaceKind::Bond {
            &self.ports
        } else {
            std::slice::from_ref(self)
        }
    }

    /// Why frames that native XDP sends here would be lost without a trace, and the cure.
    pub fn native_obstacle(&self) -> Option<String> {
        let is_deaf = self.kind == InterfaceKind::Veth && self.takes_redirects != Some(true);
        let own = is_deaf.then(|| {
            format!(
                "the veth peer of {} has neither GRO nor an XDP program, so it would drop steered frames; run `ethtool -K PEER gro on` on the peer while it is up, after `gro off` if it is on already",
                self.name
            )
        });
        own.or_else(|| self.ports.iter().find_map(Self::native_obstacle))
    }
}

fn kind(fact: &LinkInfo) -> Option<InterfaceKind> {
    match fact {
        LinkInfo::Kind(InfoKind::Veth) => Some(InterfaceKind::Veth),
        LinkInfo::Kind(InfoKind::Bond) => Some(InterfaceKind::Bond),
        _ => None,
    }
}

fn program_id(fact: &LinkXdp) -> Option<u32> {
    match fact {
        LinkXdp::ProgId(id) | LinkXdp::DrvProgId(id) | LinkXdp::SkbProgId(id) => Some(*id),
        _ => None,
    }
}

fn vlan_tag(fact: &LinkInfo) -> Option<u16> {
    let LinkInfo::Data(InfoData::Vlan(facts)) = fact else {
        return None;
    };
    let is_plain = facts.contains(&InfoVlan::Protocol(VlanProtocol::Ieee8021Q));
    facts.iter().find_map(|fact| match fact {
        InfoVlan::Id(tag) if is_plain => Some(*tag),
        _ => None,
    })
}
