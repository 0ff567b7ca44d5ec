//! Datagrams that reach a node joined in one train (UDP GRO).

use std::net::{SocketAddr, UdpSocket};

use nix::sys::socket::{setsockopt, sockopt};
use router_common::envelope::{Envelope, op};
use router_common::header::{Header, kind};
use testkit::{Cluster, Daemon, Origin, Peer, interest, name};

use crate::support::{BINARY, on_both};

/// Sends datagrams of one length, all but the last, in one call.
fn send_train(socket: &UdpSocket, to: SocketAddr, datagrams: &[Vec<u8>]) {
    setsockopt(socket, sockopt::UdpGsoSegment, &(datagrams[0].len() as i32)).unwrap();
    socket.send_to(&datagrams.concat(), to).unwrap();
}

#[test]
fn each_interest_of_a_train_is_forwarded() {
    on_both(|rig| {
        let texts = ["/a/10", "/a/11", "/a/12", "/a/13", "/a/9"];
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        send_train(&socket, rig.node, &texts.map(interest));
        let mut asked = texts.map(|_| rig.origin.receive().interest().name.to_vec());
        let mut wanted = texts.map(|text| name(text).as_bytes().to_vec());
        asked.sort();
        wanted.sort();
        assert_eq!(asked, wanted);
    });
}

#[test]
fn each_answer_of_a_members_train_reaches_the_shard_that_asked() {
    let cluster = Cluster::new(BINARY, 2);
    let texts: Vec<_> = (10..30).map(|item| format!("/item/{item}")).collect();
    let file = cluster
        .text(2)
        .replacen("capacity", "threads = 4\ncapacity", 1);
    cluster.write(&format!("{file}pins = {texts:?}\n"));
    let socket = UdpSocket::bind(cluster.addresses[1]).unwrap();
    let (home, client, entry) = (
        Peer::from(socket.try_clone().unwrap()),
        Peer::default(),
        cluster.addresses[0],
    );
    let _entry = Daemon::start(&mut cluster.node(0));
    home.send(
        entry,
        &[Header::new(kind::PROBE_ACK, 0).as_bytes(), &[1]].concat(),
    );
    cluster.wait_for_health(0, 1, true);
    for text in &texts {
        client.send(entry, &interest(text));
    }
    let mut answers = Vec::new();
    while answers.len() < texts.len() {
        let packet = home.receive();
        let (header, body) = Header::split(&packet.wire).unwrap();
        if let Some((request, interest)) = Envelope::split(body) {
            let text = ndn::Name::from_bytes(ndn::Interest::parse(interest).unwrap().name).unwrap();
            let answer = Envelope {
                op: op::DATA,
                ..*request
            };
            answers.push(
                [
                    header.as_bytes(),
                    answer.as_bytes(),
                    &Origin::data(&text.to_string()),
                ]
                .concat(),
            );
        }
    }
    send_train(&socket, entry, &answers);
    let mut got: Vec<_> = texts.iter().map(|_| client.receive().wire).collect();
    got.sort();
    assert_eq!(
        got,
        texts
            .iter()
            .map(|text| Origin::data(text))
            .collect::<Vec<_>>()
    );
}
