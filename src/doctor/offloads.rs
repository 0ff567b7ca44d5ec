//! The offloads of an interface that hide packets, or parts of them, from XDP.

use std::os::fd::AsRawFd;
use std::os::unix::net::UnixDatagram;

use nix::libc;

use super::Findings;

const ETHTOOL_GFLAGS: u32 = 0x25;
const ETH_FLAG_RXVLAN: u32 = 1 << 8;
const ETH_FLAG_LRO: u32 = 1 << 15;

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

/// `needs_tags` says whether the router must know the VLAN that a request came in on.
pub(super) fn check(interface: &str, needs_tags: bool, findings: &mut Findings) {
    let Some(flags) = flags(interface) else {
        return;
    };
    let before = findings.0.len();
    if flags & ETH_FLAG_LRO != 0 {
        let fact =
            format!("{interface} merges packets (LRO), with which drivers refuse native XDP");
        findings.warn("offloads", fact, format!("ethtool -K {interface} lro off"));
    }
    if needs_tags && flags & ETH_FLAG_RXVLAN != 0 {
        let fact = format!(
            "{interface} strips VLAN tags before XDP, so replies to tagged clients lose theirs"
        );
        findings.warn(
            "offloads",
            fact,
            format!("ethtool -K {interface} rxvlan off"),
        );
    }
    if findings.0.len() == before {
        findings.ok("offloads", format!("none on {interface} is in XDP's way"));
    }
}
