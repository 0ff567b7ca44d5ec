//! Whether the members can be reached, from here and by each other.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};

use cluster::{Config, Routes};
use control::{Fleet, Overview, Row, State};

use super::{Findings, path, secret};

/// Connecting a UDP socket looks the route up and sends nothing.
fn has_route(to: SocketAddr) -> bool {
    let any: IpAddr = if to.is_ipv4() {
        Ipv4Addr::UNSPECIFIED.into()
    } else {
        Ipv6Addr::UNSPECIFIED.into()
    };
    UdpSocket::bind((any, 0))
        .and_then(|socket| socket.connect(to))
        .is_ok()
}

/// Whether the router says that its own program is attached.
pub(super) fn runs_xdp(config: &Config, router: &str) -> bool {
    let mut alone = Config::new(Vec::new());
    alone.admin.clone_from(&config.admin);
    alone.routers.extend(config.router(router).cloned());
    let status = Fleet::of(&alone)
        .ok()
        .and_then(|fleet| fleet.overview().members.pop()?.status);
    // One that has stepped down keeps its program attached, and explains itself.
    status.map(|status| status.report).is_some_and(|report| {
        !report.troubles.is_empty() || report.xdp.is_some_and(|mode| mode != "off")
    })
}

pub(super) fn check(routes: &Routes, findings: &mut Findings) {
    let fleet = match Fleet::of(routes.config()) {
        Ok(fleet) => fleet,
        Err(error) => {
            let cure = "put the admin token in that file, or in HASHROUTE_ADMIN_TOKEN";
            return findings.fail("members", format!("{error:#}"), cure);
        }
    };
    let before = fleet.overview();
    let trials = path::try_all(routes, &before);
    // Lost requests make a router step down, and then it can say why.
    let after = (!trials.is_empty()).then(|| fleet.overview());
    let overview = after.as_ref().unwrap_or(&before);
    for trial in trials {
        trial.judge(routes.config(), [&before, overview], findings);
    }
    let mut troubles = 0;
    for status in overview
        .members
        .iter()
        .filter_map(|row| row.status.as_ref())
    {
        for trouble in &status.report.troubles {
            findings.warn(
                "path",
                format!("{}: {}", status.name, trouble.cause),
                &trouble.cure,
            );
            troubles += 1;
        }
    }
    for row in &overview.members {
        member(row, overview, findings);
    }
    let mismatches = secret::members(overview, findings);
    let others = overview.warnings.iter().skip(troubles);
    for warning in others.filter(|warning| !mismatches.contains(warning)) {
        findings.warn(
            "members",
            warning,
            "give every member the same valid file, and see `hashroute status`",
        );
    }
}

fn member(row: &Row, overview: &Overview, findings: &mut Findings) {
    let (name, listen, role) = (
        &row.contact.name,
        row.contact.listen,
        row.contact.role.label(),
    );
    let start = format!("hashroute {role} --name {name}");
    let failure = overview.failed.iter().find(|failure| failure.name == *name);
    if !has_route(listen) {
        let cure = format!(
            "ip route add {} via GATEWAY, or correct its listen key",
            listen.ip()
        );
        findings.fail("members", format!("there is no route to {name}"), cure);
    } else if row.state == State::Down {
        let statuses = overview
            .members
            .iter()
            .filter_map(|other| other.status.as_ref());
        let watchers = statuses.filter(|status| status.report.down.contains(name));
        let watchers: Vec<_> = watchers.map(|status| status.name.as_str()).collect();
        let open =
            format!("let UDP reach {listen} from every port of the other members, and return");
        findings.fail(
            "members",
            format!(
                "{name} does not answer the probes of {}",
                watchers.join(", ")
            ),
            if failure.is_some() {
                format!("start it with `{start}`, or {open}")
            } else {
                open
            },
        );
    } else if let Some(failure) = failure {
        findings.warn(
            "members",
            format!("{name} gives no status: {}", failure.error),
            format!("start it with `{start}`, or give [admin] a port and a token"),
        );
    } else {
        findings.ok(
            "members",
            format!("{name} is {}, {}", row.state.label(), row.detail()),
        );
    }
}
