//! Congestion marks: passed on, and set when the node's own queue grows.

use std::net::SocketAddr;

use lab::Namespace;
use ndn::MAX_PACKET_BYTES;
use ndn::link::{Headers, nack};
use testkit::{Daemon, Origin, Peer, data, interest};

use crate::prefixes::Rig;
use crate::support::{BINARY, HOUR_MS, on_both};

fn marked(nack: Option<u64>, packet: &[u8]) -> Vec<u8> {
    let headers = Headers {
        nack,
        congestion_mark: true,
        ..Headers::default()
    };
    headers.frame(packet)
}

#[test]
fn marks_pass_through_a_cluster_and_are_not_cached() {
    for settings in ["", "tuning = { local_fraction = 0.1 }"] {
        let rig = Rig::new(settings);
        for item in 0..9 {
            let (text, refused) = (format!("/{item}"), interest(&format!("/refused/{item}")));
            let (wire, reply) = (marked(None, &interest(&text)), Origin::data(&text));
            let [asked, got] = rig.miss(item, &wire, |_| marked(None, &reply));
            assert_eq!([asked.wire, got.wire], [wire, marked(None, &reply)]);
            rig.client.fetch(rig.cluster.addresses[0], &text);
            let refuse = |wire: &[u8]| marked(Some(nack::CONGESTION), wire);
            let [_, got] = rig.miss(item, &refused, refuse);
            assert_eq!(got.wire, refuse(&refused));
        }
    }
}

#[test]
fn a_mark_never_takes_a_packet_past_what_peers_accept() {
    on_both(|rig| {
        let overhead = data("/a", HOUR_MS, &[0; 1000]).len() - 1000;
        let largest = data("/a", HOUR_MS, &vec![7; MAX_PACKET_BYTES - overhead]);
        assert_eq!(
            rig.miss(&interest("/a"), &marked(None, &largest)).wire,
            largest
        );
    });
}

#[test]
fn data_is_marked_while_a_slow_link_keeps_the_sockets_queue_long() {
    if !lab::available() {
        return;
    }
    let (host, far) = (Namespace::new().unwrap(), Namespace::new().unwrap());
    host.connect("near", &far, "far").unwrap();
    far.run("ip address add 198.18.0.2/24 dev far").unwrap();
    let slow_link = "tc qdisc add dev near root tbf rate 4mbit burst 4k limit 1m";
    host.run(&format!(
        "ip address add 198.18.0.1/24 dev near\n{slow_link}"
    ))
    .unwrap();
    let (origin, store) = (host.enter(Origin::default), tempfile::tempdir().unwrap());
    let (node, mut serve) = (
        SocketAddr::from(([198, 18, 0, 1], 6363)),
        host.command(BINARY),
    );
    serve
        .args(["serve", "--threads=1", "--capacity=8MiB", "--store"])
        .arg(store.path());
    serve.args([
        format!("--ndn-listen={node}"),
        format!("--ndn-origin={}", origin.address),
    ]);
    let _node = Daemon::start(&mut serve);
    let client = far.enter(|| Peer::at(([198, 18, 0, 2], 0).into()));
    let is_marked = || {
        client
            .ask(node, &interest("/bytes/1000"))
            .frame()
            .headers
            .congestion_mark
    };
    assert!(!(0..100).any(|_| is_marked()));
    // From here on each answer makes room for one more Interest, so the queue stands.
    (0..100).for_each(|_| client.send(node, &interest("/bytes/1000")));
    assert!((0..2000).any(|_| is_marked()));
}
