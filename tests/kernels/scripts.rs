//! Parts of the guest's shell scripts.

use testkit::checkout;

const UNIT_USER: &str = "--reuid=999 --regid=999 --clear-groups";

/// Gives an interface the address 198.18.0.`host`.
pub(crate) fn up(interface: &str, host: u8) -> String {
    format!("\nip address add 198.18.0.{host}/24 dev {interface}; ip link set {interface} up\n")
}

/// Runs a command with the user and the capabilities of a packaged unit.
pub(crate) fn as_unit(role: &str) -> String {
    let unit = checkout().join(format!("packaging/systemd/hashroute-{role}@.service"));
    let unit = std::fs::read_to_string(unit).unwrap();
    let granted = unit
        .lines()
        .find_map(|line| line.strip_prefix("AmbientCapabilities="));
    let list = granted
        .unwrap()
        .replace("CAP_", "+")
        .replace(' ', ",")
        .to_lowercase();
    format!(
        "/usr/bin/setpriv {UNIT_USER} --bounding-set=-all,{list} --inh-caps=-all,{list} --ambient-caps={list}"
    )
}
