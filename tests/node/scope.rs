//! Where an Interest may go: its scope, its forwarding hint and its parameters.

use ndn::link::nack;
use testkit::{Cluster, Daemon, Origin, Peer, interest, interest_with, name};

use crate::application::{Node, with_parameters};
use crate::support::{BINARY, on_both, tlv};

fn hinted(text: &str, hint: &[u8]) -> Vec<u8> {
    let (nonce, lifetime) = (fastrand::u32(..).to_be_bytes(), 30_000_u16.to_be_bytes());
    let name = tlv(7, name(text).as_bytes());
    tlv(
        5,
        &[name, tlv(30, hint), tlv(10, &nonce), tlv(12, &lifetime)].concat(),
    )
}

fn hints(names: &[&str]) -> Vec<u8> {
    names
        .iter()
        .flat_map(|text| tlv(7, name(text).as_bytes()))
        .collect()
}

#[test]
fn the_first_hint_with_a_route_decides_and_else_the_name() {
    let (cluster, repo, client) = (Cluster::new(BINARY, 1), Origin::default(), Peer::default());
    let origin = format!(
        "[[origin]]\nprefix = \"/repo\"\nurl = \"udp://{}\"\n",
        repo.address
    );
    cluster.write(&(cluster.text(1) + &origin));
    let _node = Daemon::start(&mut cluster.node(0));
    let older_format = tlv(31, &[tlv(30, &[0]), hints(&["/repo"])].concat());
    for (text, hint, origin) in [
        ("/a", hints(&["/repo/x"]), &repo),
        ("/b", hints(&["/elsewhere", "/repo"]), &repo),
        ("/c", older_format, &repo),
        ("/repo/d", hints(&["/elsewhere"]), &repo),
        ("/e", hints(&["/elsewhere"]), &cluster.origin),
    ] {
        let reply = client.ask(cluster.addresses[0], &hinted(text, &hint));
        assert_eq!(
            (reply.wire, origin.take_asked()),
            (Origin::data(text), vec![text.into()])
        );
    }
}

#[test]
fn an_interest_with_a_hint_does_not_wait_behind_one_without() {
    let node = Node::start(&[]);
    let (mut producer, consumer) = (node.connect().serving("/repo"), node.connect());
    node.rig.client.send(node.rig.node, &interest("/a"));
    node.rig.origin.receive();
    let wire = hinted("/a", &hints(&["/repo"]));
    consumer.send(&wire);
    assert_eq!(producer.receive().wire, wire);
}

#[test]
fn localhop_crosses_one_link_and_localhost_none() {
    let node = Node::start(&[]);
    let (rig, mut local) = (&node.rig, node.connect());
    let mut producer = node
        .connect()
        .serving("/localhop/app")
        .serving("/localhost/app");
    for wire in [
        interest("/localhop/a"),
        hinted("/localhop/a", &hints(&["/b"])),
    ] {
        assert_eq!(rig.hit(&wire).frame().headers.nack, Some(nack::NO_ROUTE));
    }
    rig.client.send(rig.node, &interest("/localhop/app/1"));
    producer.produce("/localhop/app/1");
    assert_eq!(rig.client.receive().wire, Origin::data("/localhop/app/1"));
    local.send(&interest("/localhop/b"));
    assert_eq!(
        rig.origin.receive().interest().name,
        name("/localhop/b").as_bytes()
    );

    let refusal = local.ask(&interest("/localhost/a"));
    assert_eq!(refusal.frame().headers.nack, Some(nack::NO_ROUTE));
    local.send(&interest("/localhost/app/1"));
    producer.produce("/localhost/app/1");
    assert_eq!(local.receive().wire, Origin::data("/localhost/app/1"));
    rig.client.send(rig.node, &interest("/localhost/app/1"));
    rig.admin.wait_for_drops("localhost", 1);
    assert!(rig.origin.is_silent() && rig.client.is_silent() && producer.is_silent());
}

#[test]
fn an_interest_on_its_last_hop_still_reaches_a_producer() {
    let node = Node::start(&[]);
    let mut producer = node.connect().serving("/a");
    let wire = interest_with("/a", |it| it.hop_limit = Some(1));
    node.rig.client.send(node.rig.node, &wire);
    assert_eq!(producer.receive().interest().hop_limit, Some(0));
}

#[test]
fn a_wrong_missing_or_needless_parameters_digest_is_dropped() {
    on_both(|rig| {
        let real = tlv(36, b"real");
        let signed = [real.clone(), tlv(44, &tlv(27, &[0])), tlv(46, b"?")].concat();
        let twice = name("/a").with(2, &<sha2::Sha256 as sha2::Digest>::digest(&real));
        for wire in [
            with_parameters(name("/a"), &real, &tlv(36, b"junk")),
            with_parameters(name("/a"), &real, &signed),
            with_parameters(name("/a"), &real, b""),
            with_parameters(twice, &real, &real),
            tlv(5, &[tlv(7, name("/a").as_bytes()), real.clone()].concat()),
        ] {
            rig.client.send(rig.node, &wire);
        }
        rig.admin.wait_for_drops("parameters_digest", 5);
        for parameters in [&real, &signed] {
            let wire = with_parameters(name("/a"), parameters, parameters);
            rig.client.send(rig.node, &wire);
            assert_eq!(rig.origin.receive().wire, wire);
        }
    });
}
