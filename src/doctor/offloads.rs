//! The offloads of an interface that hide packets, or parts of them, from XDP.

use datapath::Offloads;

use super::Findings;

/// `needs_tags` says whether the router must know the VLAN that a request came in on.
pub(super) fn check(interface: &str, needs_tags: bool, findings: &mut Findings) {
    let (offloads, before) = (Offloads::of(interface), findings.0.len());
    if offloads.merges {
        let fact =
            format!("{interface} merges packets (LRO), with which drivers refuse native XDP");
        findings.warn("offloads", fact, format!("ethtool -K {interface} lro off"));
    }
    if needs_tags && offloads.strips_tags {
        let fact = format!(
            "{interface} strips VLAN tags before XDP, so with VLANs on it requests go through the network stack, which is slower"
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
