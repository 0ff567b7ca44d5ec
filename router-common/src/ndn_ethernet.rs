//! NDN on plain Ethernet: which frames are for a router, and how their senders are named to nodes.

use bytemuck::{Pod, Zeroable};

use crate::ethernet::{ETHERNET_BYTES, Ethernet, Mac, TAG_BYTES, VLAN, VLAN_ID};
use crate::header::{ETHERNET_CLIENT, Header, MTU_UNIT_BYTES};
use crate::reason::Reason;
use crate::{Span, Wire, hash, rate, tlv};

/// NDN's `EtherType`, as it is sent.
pub const ETHER_TYPE: u16 = 0x8624_u16.to_be();
/// NDN's multicast group.
pub const GROUP: [u8; 6] = [0x01, 0x00, 0x5E, 0x00, 0x17, 0xAA];
/// A shorter payload is padded to this.
pub const MIN_PAYLOAD_BYTES: usize = 46;

/// A client on plain Ethernet.
#[derive(Clone, Copy)]
pub struct Station {
    /// Its address.
    pub mac: Mac,
    /// Its VLAN as it is sent, or 0.
    pub vlan: u16,
    /// Where it listens for replies: `mac`, or [`GROUP`] if it sent to that, since a multicast face
    /// hears nothing else.
    pub reply_to: Mac,
}

impl Station {
    /// `header`, naming this station on a link of `mtu` bytes.
    #[inline(always)]
    pub fn named_in(self, header: Header, mtu: u32) -> Header {
        let mut header = Header {
            mtu_units: (mtu as usize / MTU_UNIT_BYTES).min(u8::MAX.into()) as u8,
            client_vlan: self.vlan.to_ne_bytes(),
            client_ip: bytemuck::cast([u64::from_ne_bytes(ETHERNET_CLIENT), self.number().to_le()]),
            ..header
        };
        *bytemuck::cast_mut(&mut header.client_mac) = self.reply_to;
        header
    }

    /// Its slot among the allowances of `reply_rate`.
    #[inline(always)]
    pub fn rate_slot(self) -> usize {
        hash::mix(self.number()) as usize % rate::SLOTS
    }

    /// The address and then the VLAN, as a little-endian number.
    #[inline(always)]
    fn number(self) -> u64 {
        u64::from(u32::from_le(self.mac.0))
            | u64::from(u16::from_le(self.mac.1)) << 32
            | u64::from(u16::from_le(self.vlan)) << 48
    }
}

/// The sender of a frame, and where its payload starts, if it is NDN for the interface at `own`.
#[inline(always)]
pub fn sender<W: Wire + ?Sized>(wire: &W, own: Mac) -> Result<(Station, usize), Reason> {
    let bytes: &[u8; size_of::<Ethernet>()] = wire.array(0).ok_or(Reason::OtherTraffic)?;
    let link: &Ethernet = bytemuck::cast_ref(bytes);
    let (vlan, payload_at) = match (link.ether_type, link.inner_ether_type) {
        (ETHER_TYPE, _) => (0, ETHERNET_BYTES),
        (VLAN, ETHER_TYPE) => (link.tag & VLAN_ID, ETHERNET_BYTES + TAG_BYTES),
        _ => return Err(Reason::OtherTraffic),
    };
    let (to, mac) = (link.to, link.from);
    let is_to_group = to.is(Mac::of(&GROUP));
    // A switch may send the router's own multicast back to it.
    if !(is_to_group || to.is(own)) || mac.is(own) {
        return Err(Reason::OtherTraffic);
    }
    if !mac.is_unicast() {
        return Err(Reason::Malformed);
    }
    let reply_to = if is_to_group { to } else { mac };
    Ok((
        Station {
            mac,
            vlan,
            reply_to,
        },
        payload_at,
    ))
}

/// The NDN packet that starts a frame's payload. What follows it is padding.
#[inline(always)]
pub fn packet<W: Wire + ?Sized>(wire: &W, payload: Span) -> Result<Span, Reason> {
    let outer = tlv::element(wire, payload.start, payload.end).ok_or(Reason::Malformed)?;
    Ok(Span {
        start: payload.start,
        end: outer.value.end,
    })
}

/// Whether a reply may go to this address.
#[inline(always)]
pub fn may_answer(to: Mac) -> bool {
    to.is_unicast() || to.is(Mac::of(&GROUP))
}

/// A set of VLANs, each given as it is sent.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Vlans([u16; 256]);

impl Vlans {
    /// With no swap of bytes, across which older verifiers forget a bound.
    #[inline(always)]
    fn place(vlan: u16) -> (usize, u16) {
        let [high, low] = vlan.to_ne_bytes();
        (low.into(), 1 << (high & 0x0F))
    }

    /// Whether it has this one.
    #[inline(always)]
    pub fn contains(&self, vlan: u16) -> bool {
        let (word, bit) = Self::place(vlan);
        self.0[word] & bit != 0
    }
}

impl FromIterator<u16> for Vlans {
    fn from_iter<T: IntoIterator<Item = u16>>(vlans: T) -> Self {
        let mut set = Self::zeroed();
        for (word, bit) in vlans.into_iter().map(Self::place) {
            set.0[word] |= bit;
        }
        set
    }
}
