//! A network interface, as the kernel describes it.

use netlink_packet_route::link::{
    InfoData, InfoKind, InfoVlan, LinkAttribute, LinkInfo, LinkLayerType, LinkMessage, LinkXdp,
    VlanProtocol,
};

use super::features::{NETDEV_XDP_ACT_BASIC, NETDEV_XDP_ACT_NDO_XMIT};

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
    /// Whether it is one end of a veth pair.
    pub is_veth: bool,
    /// If it is an 802.1Q interface on another of this namespace: that one's index, and the tag.
    pub vlan: Option<(u32, u16)>,
    /// The id of the XDP program on it.
    pub xdp_program: Option<u32>,
    /// Whether its driver runs XDP programs. Kernels before 6.3 do not say.
    pub has_native_xdp: Option<bool>,
    /// Whether it sends frames that native XDP gives it. Kernels before 6.3 do not say.
    pub takes_redirects: Option<bool>,
}

impl Interface {
    pub(super) fn new(message: &LinkMessage, xdp_features: Option<u64>) -> Self {
        let can = |action| xdp_features.map(|features| features & action != 0);
        let mut interface = Self {
            index: message.header.index,
            is_ethernet: message.header.link_layer_type == LinkLayerType::Ether,
            has_native_xdp: can(NETDEV_XDP_ACT_BASIC),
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
                LinkAttribute::Link(index) => parent = Some(*index),
                LinkAttribute::LinkNetNsId(_) => is_parent_elsewhere = true,
                LinkAttribute::Xdp(facts) => {
                    interface.xdp_program = facts.iter().find_map(program_id);
                }
                LinkAttribute::LinkInfo(facts) => {
                    interface.is_veth = facts.contains(&LinkInfo::Kind(InfoKind::Veth));
                    tag = facts.iter().find_map(vlan_tag);
                }
                _ => {}
            }
        }
        interface.vlan = parent.zip(tag).filter(|_| !is_parent_elsewhere);
        interface
    }

    /// Why frames that native XDP sends here would be lost without a trace, and the cure.
    pub fn native_obstacle(&self) -> Option<String> {
        (self.is_veth && self.takes_redirects != Some(true)).then(|| {
            format!(
                "the veth peer of {} has neither GRO nor an XDP program, so it would drop steered frames; run `ethtool -K PEER gro on` on the peer while it is up, after `gro off` if it is on already",
                self.name
            )
        })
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
