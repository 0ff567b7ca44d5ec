//! Whether the secret file is fit for use here, and whether the members' secrets agree.

use cluster::Config;
use cluster_secret::{Credential, Keyring, is_open_to_all};
use control::{Overview, SecretStatus};
use datapath::is_local;

use super::Findings;

const CHECK: &str = "secret";

pub(super) fn file(config: &Config, findings: &mut Findings) {
    let Some(path) = &config.secret_file else {
        if let Some(fact) = config.clear_relay_warning() {
            findings.warn(CHECK, fact, "set secret_file, as docs/security.md shows");
        }
        return;
    };
    // A client has no business with it.
    if !config.member_ips().any(is_local) {
        return;
    }
    let shown = path.display();
    match Keyring::load(Some(path)) {
        Ok(keyring) => {
            let status = SecretStatus::of(&keyring);
            let fact = format!("{shown} lists {}", status.summary());
            let is_clear = keyring.sends() == Credential::Plain;
            if let Some(fact) = config.clear_relay_warning().filter(|_| is_clear) {
                let cure = "once every member lists a secret, make that the first line of the file";
                findings.warn(CHECK, fact, cure);
            }
            if status.accepts_plain() {
                let fact = format!("{fact}, so an address still passes for a member");
                let cure = "once every member sends with a secret, delete the line `plain`";
                findings.warn(CHECK, fact, cure);
            } else {
                findings.ok(CHECK, fact);
            }
        }
        Err(error) => {
            let cure = "copy the file from another member, and let the member's user read it";
            findings.fail(CHECK, format!("{error:#}"), cure);
        }
    }
    if is_open_to_all(path) {
        let fact = format!("every user of this machine can read or change {shown}");
        findings.warn(CHECK, fact, format!("chmod o= {shown}"));
    }
}

/// Gives the overview's warnings that it has dealt with.
pub(super) fn members(overview: &Overview, findings: &mut Findings) -> Vec<String> {
    let mismatches = overview.secret_mismatches();
    for fact in &mismatches {
        let cure = "list the first line of each member's secret file in that of every other";
        findings.fail(CHECK, fact, cure);
    }
    mismatches
}
