//! What a driver says it can do with XDP: the `netdev` family of generic netlink, from Linux 6.3.

use std::convert::Infallible;

use netlink_packet_core::{
    DefaultNla, Emitable, NetlinkDeserializable, NetlinkHeader, NetlinkSerializable, NlasIterator,
};
use netlink_sys::protocols::NETLINK_GENERIC;

use super::netlink::Netlink;

const GENERIC_HEADER_BYTES: usize = 4;
const CONTROLLER: u16 = libc::GENL_ID_CTRL as u16;
const NETDEV_CMD_DEV_GET: u8 = 1;
const NETDEV_A_DEV_IFINDEX: u16 = 1;
const NETDEV_A_DEV_XDP_FEATURES: u16 = 3;
pub(super) const NETDEV_XDP_ACT_BASIC: u64 = 1;
pub(super) const NETDEV_XDP_ACT_NDO_XMIT: u64 = 1 << 2;
pub(super) const NETDEV_XDP_ACT_RX_SG: u64 = 1 << 5;

/// A message of any family: its command, version and attributes.
struct Generic {
    family: u16,
    body: Vec<u8>,
}

impl NetlinkSerializable for Generic {
    fn message_type(&self) -> u16 {
        self.family
    }

    fn buffer_len(&self) -> usize {
        self.body.len()
    }

    fn serialize(&self, buffer: &mut [u8]) {
        buffer.copy_from_slice(&self.body);
    }
}

impl NetlinkDeserializable for Generic {
    type Error = Infallible;

    fn deserialize(header: &NetlinkHeader, payload: &[u8]) -> Result<Self, Infallible> {
        Ok(Self {
            family: header.message_type,
            body: payload.to_vec(),
        })
    }
}

pub(super) struct Features {
    netlink: Netlink,
    family: u16,
}

impl Features {
    pub(super) fn open() -> Option<Self> {
        let mut features = Self {
            netlink: Netlink::open(NETLINK_GENERIC).ok()?,
            family: CONTROLLER,
        };
        let name = DefaultNla::new(libc::CTRL_ATTR_FAMILY_NAME as u16, b"netdev\0".to_vec());
        let id = features.get(
            libc::CTRL_CMD_GETFAMILY as u8,
            &name,
            libc::CTRL_ATTR_FAMILY_ID as u16,
        )?;
        features.family = u16::from_ne_bytes(id);
        Some(features)
    }

    /// What the interface can do with XDP, as `NETDEV_XDP_ACT_` flags.
    pub(super) fn of(&self, index: u32) -> Option<u64> {
        let index = DefaultNla::new(NETDEV_A_DEV_IFINDEX, index.to_ne_bytes().to_vec());
        let flags = self.get(NETDEV_CMD_DEV_GET, &index, NETDEV_A_DEV_XDP_FEATURES)?;
        Some(u64::from_ne_bytes(flags))
    }

    /// Sends a command with one attribute, and gives one attribute of the answer.
    fn get<const N: usize>(&self, command: u8, key: &DefaultNla, wanted: u16) -> Option<[u8; N]> {
        let mut body = vec![command, 1, 0, 0];
        body.resize(GENERIC_HEADER_BYTES + key.buffer_len(), 0);
        key.emit(&mut body[GENERIC_HEADER_BYTES..]);
        let answer = self
            .netlink
            .ask(
                Generic {
                    family: self.family,
                    body,
                },
                0,
            )
            .ok()??;
        let mut attributes = NlasIterator::new(answer.body.get(GENERIC_HEADER_BYTES..)?).flatten();
        attributes
            .find(|attribute| attribute.kind() == wanted)?
            .value()
            .try_into()
            .ok()
    }
}
