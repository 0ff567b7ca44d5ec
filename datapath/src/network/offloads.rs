//! The offloads of an interface that hide packets, or parts of them, from XDP.

use std::os::fd::AsRawFd;
use std::os::unix::net::UnixDatagram;

const ETHTOOL_GFLAGS: u32 = 0x25;
const ETH_FLAG_RXVLAN: u32 = 1 << 8;
const ETH_FLAG_LRO: u32 = 1 << 15;

/// What an interface does to packets before XDP sees them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Offloads {
    /// It takes VLAN tags out of frames.
    pub strips_tags: bool,
    /// It merges packets (LRO).
    pub merges: bool,
}

impl Offloads {
    /// Those of the interface with this name.
    pub fn of(interface: &str) -> Self {
        let flags = flags(interface).unwrap_or(0);
        Self {
            strips_tags: flags & ETH_FLAG_RXVLAN != 0,
            merges: flags & ETH_FLAG_LRO != 0,
        }
    }
}

/// What `ethtool -k` shows, as the flags of `linux/ethtool.h`.
fn flags(interface: &str) -> Option<u32> {
    let socket = UnixDatagram::unbound().ok()?;
    let mut command_and_value = [ETHTOOL_GFLAGS, 0];
    let mut request = libc::ifreq {
        ifr_name: [0; libc::IFNAMSIZ],
        ifr_ifru: libc::__c_anonymous_ifr_ifru {
            ifru_data: command_and_value.as_mut_ptr().cast(),
        },
    };
    for (slot, byte) in request.ifr_name[..libc::IFNAMSIZ - 1]
        .iter_mut()
        .zip(interface.bytes())
    {
        *slot = byte as libc::c_char;
    }
    // SAFETY: the name ends in a zero, and this command writes only the two words pointed to.
    let status =
        unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &raw mut request) };
    (status == 0).then_some(command_and_value[1])
}
