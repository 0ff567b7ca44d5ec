//! What a capture between nodes shows, and what sending it again does.

use cluster_secret::Refusal;
use router_common::header::kind;
use testkit::{Admin, wait_until};

use crate::capture::{Capture, Packet};
use crate::rig::{Rig, SECRET};

/// Whether a capture shows a relayed URL, its cookie, an invalidated URL, an NDN name and the token.
fn shown(secret: Option<&str>) -> Option<[bool; 5]> {
    let rig = Rig::start(2, secret, |_| ())?;
    let capture = Capture::start(&rig.host("n1"));
    let token = std::fs::read_to_string(rig.path("token")).unwrap();
    let path = rig.path_at("n2", "http://a.test", "/relayed-path");
    rig.get("n1", &path, "Cookie: session=crumbs");
    let changed = rig
        .http_client("n1")
        .ask("DELETE /changed-path", "")
        .response();
    assert_eq!(changed.status(), 200);
    let name = rig.path_at("n2", "", "/asked-name");
    rig.ndn_client().fetch(rig.address("n1"), &name);
    // For this page n1 fetches the status of n2, with its hot names.
    let admin = Admin(rig.config().node(0).admin.unwrap());
    let login = format!("Authorization: Bearer {token}");
    let (_, page) = rig.client.enter(|| admin.send("GET /live", &[&login], ""));
    assert!(page.contains("asked-name"), "{page}");
    assert_eq!(
        rig.metric("n2", "http_events_total{event=\"member_requests\"}"),
        1
    );

    let nodes = ["n1", "n2"].map(|node| rig.address(node).ip());
    let mut packets = capture.take();
    packets.retain(|one| nodes.contains(&one.from.ip()) && nodes.contains(&one.to.ip()));
    let texts = [
        "relayed-path",
        "crumbs",
        "changed-path",
        "asked-name",
        &token,
    ];
    Some(texts.map(|text| packets.iter().any(|packet| packet.shows(text))))
}

#[test]
fn a_capture_between_nodes_shows_no_url_or_cookie() {
    shown(Some(SECRET)).inspect(|shown| assert_eq!(*shown, [false; 5]));
}

#[test]
fn without_a_secret_it_shows_them_all() {
    shown(None).inspect(|shown| assert_eq!(*shown, [true; 5]));
}

#[test]
fn a_replay_is_refused_now_elsewhere_and_after_either_end_restarts() {
    let Some(mut rig) = Rig::start(3, Some(SECRET), |_| ()) else {
        return;
    };
    // From before n2's handshakes, so that those are replayed too.
    let capture = Capture::start(&rig.host("n1"));
    rig.running.remove("n2");
    rig.run("n2");
    let (sender, receiver) = (rig.address("n2"), rig.address("n1"));
    let mut packets = Vec::new();
    wait_until("some answers to probes", || {
        let is_wanted = |one: &Packet| one.is_udp && (one.from, one.to) == (sender, receiver);
        packets.extend(capture.take().into_iter().filter(is_wanted));
        let is_answer = |one: &&Packet| one.payload[2] == kind::PROBE_ACK;
        packets.iter().filter(is_answer).count() >= 5
    });
    let is_handshake = |one: &&Packet| (16..=18).contains(&one.payload[2]);
    let handshakes = packets.iter().filter(is_handshake).count();
    assert!(handshakes > 0);
    let forger = rig.forger(sender);
    let is_refused = |rig: &Rig, member: &str, reasons: &[Refusal]| {
        let before = rig.refused(member, reasons);
        for packet in &packets {
            forger.send(rig.address(member), &packet.payload);
        }
        wait_until("each replayed message to be refused", || {
            rig.refused(member, reasons) - before >= (packets.len() - handshakes) as u64
        });
    };
    let either = [Refusal::Replayed, Refusal::UnknownSession];
    is_refused(&rig, "n1", &either);
    assert!(rig.refused("n1", &[Refusal::Replayed]) > 0);
    is_refused(&rig, "n3", &[Refusal::UnknownSession]);
    for restarted in ["n2", "n1"] {
        rig.running.remove(restarted);
        rig.run(restarted);
        rig.wait_until_all_are_up();
        is_refused(&rig, "n1", &either);
    }
}
