//! NDN on plain Ethernet.

use std::time::Instant;

use cluster::{Config, XdpMode};
use lab::{Family, Hosts};
use ndn::link::{self, Headers};
use testkit::{Origin, Signal, interest, wait_until};

use crate::station::{GROUP, Station, mac_of};
use crate::support::{Rig, patient};

/// A started cluster, a station, and the router's MAC address.
fn start(family: Family, edit: impl FnOnce(&mut Config)) -> Option<(Rig, Station, [u8; 6])> {
    let rig = Rig::start(family, |config| {
        config.routers[0].ndn_ethernet = true;
        edit(config);
    })?;
    if rig.config().routers[0].xdp != XdpMode::Off {
        rig.wait_for_next_hops();
    }
    let (station, router) = (Station::on(&rig.client), mac_of(&rig.host("r1")));
    Some((rig, station, router))
}

/// An `LpPacket` of under 253 bytes with these encoded headers and a `TxSequence`.
fn reliable(headers: &[u8], tx_sequence: u8, fragment: &[u8]) -> Vec<u8> {
    let tx_sequence = [&[253, 3, 72, 8][..], &[tx_sequence; 8]].concat();
    let fields = [headers, &tx_sequence, &[80, fragment.len() as u8], fragment].concat();
    [&[100, fields.len() as u8][..], &fields].concat()
}

#[test]
fn the_kernel_serves_stations_while_the_process_is_stopped() {
    for family in [Family::V4, Family::V6] {
        let Some((rig, station, router)) = start(family, |_| ()) else {
            return;
        };
        rig.running["r1"].signal(Signal::SIGSTOP);
        station.fetch_many("/stopped", 15);
        assert_eq!(station.fetch(GROUP, "/a"), router);
        rig.running["r1"].signal(Signal::SIGCONT);

        let (start, audited) = (Instant::now(), || rig.on_slow_path("r1", "member_message"));
        let before = audited();
        wait_until("a second of audits", || {
            station.fetch_many("/audited", 3);
            start.elapsed().as_millis() > 1000 && audited() > before + 60
        });
        assert!(rig.is_attached("native"), "it has stepped down");
        for reason in ["steered", "replied"] {
            assert_eq!(rig.on_slow_path("r1", reason), 0, "{reason}");
        }
    }
}

#[test]
fn each_frame_is_steered_once_in_every_mode() {
    for (family, xdp) in [
        (Family::V4, XdpMode::Off),
        (Family::V6, XdpMode::Off),
        (Family::V4, XdpMode::Generic),
        (Family::V6, XdpMode::Native),
    ] {
        let Some((rig, station, router)) = start(family, |config| config.routers[0].xdp = xdp)
        else {
            return;
        };
        let steered = || rig.steered().iter().sum::<u64>();
        let before = steered();
        station.send([2, 7, 7, 7, 7, 7], &interest("/for/another"));
        station.send(GROUP, &Origin::data("/overheard"));
        Station::on(&rig.host("r1")).send(GROUP, &interest("/outgoing"));
        assert_eq!(station.receive().from, router);

        station.fetch_many("/modes", 6);
        station.fetch(router, &format!("/long/{}", "x".repeat(1200)));
        for piece in Headers::default().fragments(&interest("/in/pieces"), 100, u64::MAX) {
            station.send(router, &piece);
        }
        assert_eq!(station.receive().packet, Origin::data("/in/pieces"));
        assert!(station.poll().is_none());
        assert_eq!(steered() - before, 14, "{xdp}");
        let dropped = "not_a_request";
        assert_eq!(
            rig.in_kernel("r1", dropped) + rig.on_slow_path("r1", dropped),
            1
        );
    }
}

#[test]
fn hot_names_are_answered_in_the_kernel() {
    for xdp in [XdpMode::Native, XdpMode::Generic] {
        let Some((rig, station, router)) = start(Family::V4, |config| {
            (config.routers[0].hot_entries, config.routers[0].xdp) = (Some(4), xdp);
        }) else {
            return;
        };
        for (to, text) in [(router, "/hot/bytes/1300"), (GROUP, "/hot/bytes/8")] {
            wait_until("hot hits", || {
                let before = rig.in_kernel("r1", "hot_hit");
                (0..40).for_each(|_| assert_eq!(station.fetch(to, text), router));
                rig.in_kernel("r1", "hot_hit") >= before + 40
            });
        }
        assert!(station.poll().is_none());
        assert_eq!(rig.on_slow_path("r1", "steered"), 0);
    }
}

#[test]
fn a_reload_turns_it_on_and_off() {
    for xdp in [XdpMode::Native, XdpMode::Off] {
        let Some((mut rig, station, router)) = start(Family::V4, |config| {
            (config.routers[0].ndn_ethernet, config.routers[0].xdp) = (false, xdp);
        }) else {
            return;
        };
        let is_answered = |to| {
            station.send(to, &interest("/a"));
            station.poll().is_some()
        };
        assert!(!is_answered(router) && !is_answered(GROUP));
        for is_on in [true, false, true] {
            (rig.edit(|config| config.routers[0].ndn_ethernet = is_on)).unwrap();
            wait_until("the reload", || {
                let groups = rig.host("r1").run("ip maddress show dev eth0").unwrap();
                groups.contains("01:00:5e:00:17:aa") == is_on && is_answered(router) == is_on
            });
            rig.fetch("/by/udp");
        }
    }
}

#[test]
fn a_node_on_the_routers_machine_and_the_last_resort_answer_too() {
    let (family, mut config) = (Family::V4, patient(Family::V4, 1));
    config.routers[0].ndn_ethernet = true;
    config.nodes[0].listen = (config.routers[0].listen.ip(), 6400).into();
    if !lab::available() {
        return;
    }
    let hosts = Hosts::for_cluster(&config, family.client()).unwrap();
    let mut rig = Rig::on(hosts, config, family.client());
    rig.start_all();
    let station = Station::on(&rig.client);
    station.fetch_many("/local", 3);
    rig.stop("n1").unwrap();
    rig.wait_for_health("r1", "n1", false);
    station.fetch_many("/no/node", 3);
    assert_eq!(rig.on_slow_path("r1", "no_node"), 6);
}

#[test]
fn a_reliable_link_gets_one_ack_for_each_frame() {
    let Some((rig, station, router)) = start(Family::V4, |_| ()) else {
        return;
    };
    // Two Interests, since one Nonce on two faces would be a loop.
    let packets = [interest("/a"), interest("/a")];
    for index in 0..2 {
        let [frame, datagram] = packets.each_ref().map(|packet| {
            let piece = [&packet[..5], &packet[5..]][usize::from(index)];
            reliable(&[81, 1, index, 82, 1, index, 83, 1, 2], index, piece)
        });
        station.send(router, &frame);
        rig.peer.send(rig.router, &datagram);
        assert_eq!(station.receive().packet, link::ack([index; 8]));
        assert_eq!(rig.peer.receive().wire, link::ack([index; 8]));
    }
    assert_eq!(station.receive().packet, Origin::data("/a"));
    assert_eq!(rig.peer.receive().wire, Origin::data("/a"));

    station.send(router, &reliable(&[], 2, &interest("/a")));
    let mut replies = [(); 2].map(|()| station.receive().packet);
    replies.sort();
    assert_eq!(replies, [Origin::data("/a"), link::ack([2; 8])]);
    assert!(station.poll().is_none() && rig.peer.is_silent());
}
