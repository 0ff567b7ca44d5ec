//! Unix, TCP and WebSocket faces, as consumers use them.

use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt;
use std::time::Duration;

use ndn::link::{Headers, PitToken};
use testkit::{Daemon, Origin, Signal, data, fails, free_address, interest, mutate, wait_until};
use tungstenite::Message;

use crate::application::{Application, Node, command, prefix};
use crate::support::{HOUR_MS, hashroute, tlv};

#[test]
fn every_kind_of_face_uses_the_one_cache() {
    let (node, reply) = (Node::start(&[]), Origin::data("/bytes/8000"));
    let headers = Headers {
        token: PitToken::new(b"token").unwrap(),
        ..Headers::default()
    };
    let (mut unix, wire) = (node.connect(), headers.frame(&interest("/bytes/8000")));
    unix.send(&wire);
    node.rig.origin.send(node.rig.origin.receive().from, &reply);
    assert_eq!(unix.receive().wire, headers.frame(&reply));
    node.rig.settle();
    Application::tcp(node.tcp).fetch("/bytes/8000");
    node.rig.client.fetch(node.rig.node, "/bytes/8000");
    let (mut page, _) = tungstenite::connect(format!("ws://{}/", node.websocket)).unwrap();
    page.send(Message::text("no packet")).unwrap();
    page.send(Message::binary(wire)).unwrap();
    assert_eq!(page.read().unwrap().into_data(), headers.frame(&reply));
    page.send(Message::binary(vec![5; 20_000])).unwrap();
    assert!(page.read().is_err());
    node.rig.admin.wait_for_drops("malformed", 2);
    assert!(node.rig.origin.is_silent());
}

#[test]
fn packets_are_found_however_the_stream_is_cut() {
    let (node, mut rng) = (Node::start(&[]), fastrand::Rng::with_seed(1));
    let text = format!("/{}", "long".repeat(100));
    node.rig.miss(&interest(&text), &Origin::data(&text));
    let (mut application, wire) = (Application::tcp(node.tcp), interest(&text));
    application.socket.set_tcp_nodelay(true).unwrap();
    let fragments: Vec<_> = Headers::default().fragments(&wire, 256, 1).collect();
    let bytes = [wire.repeat(200), fragments.concat()].concat();
    let mut rest = &bytes[..];
    while let Some(piece) = rest.split_off(..rng.usize(1..1000).min(rest.len().max(1))) {
        application.send(piece);
    }
    for _ in 0..201 {
        assert_eq!(application.receive().wire, Origin::data(&text));
    }
    let reliable = tlv(100, &[tlv(840, &[3; 8]), tlv(80, &wire)].concat());
    assert_eq!(
        application.ask(&reliable).wire,
        tlv(100, &tlv(836, &[3; 8]))
    );
}

#[test]
fn a_bad_packet_is_dropped_and_a_stream_that_cannot_be_followed_is_closed() {
    let node = Node::start(&[]);
    node.rig.miss(&interest("/a"), &Origin::data("/a"));
    let mut application = node.connect();
    application.send(&[tlv(5, b"junk"), data("/unasked", HOUR_MS, b"")].concat());
    application.fetch("/a");
    node.rig.admin.wait_for_drops("unsolicited", 1);
    for bytes in [&b"GET / HTTP/1.1\r\n"[..], &[6, 253, 255, 255], &[5, 254]] {
        let mut application = node.connect();
        application.send(bytes);
        assert!(application.is_closed());
    }
    node.rig.admin.wait_for_drops("malformed", 4);
    node.rig.admin.wait_for_metric("ndn_faces", 1);
}

#[test]
fn mutated_packets_and_commands_do_no_harm() {
    let (node, mut rng) = (Node::start(&[]), fastrand::Rng::with_seed(2));
    let verbs = ["rib/register", "rib/unregister", "faces/query", "rib/list"];
    let mut application = node.connect();
    for round in 0..2000 {
        let argument = mutate(&prefix("/a/b").encode(), &mut rng);
        let name =
            testkit::name(&format!("/localhost/nfd/{}", verbs[round % 4])).with(8, &argument);
        application.ask(&ndn::InterestBuilder::default().encode(&name));
    }
    for _ in 0..2000 {
        let valid = [
            command("/localhost/nfd/rib/register", &prefix("/c")),
            Origin::data("/a"),
        ];
        application.send(&tlv(
            100,
            &tlv(80, &mutate(&valid[rng.usize(..2)], &mut rng)),
        ));
    }
    assert_eq!(node.connect().try_register("/d"), 200);
    assert!(!node.rig.daemon.log().contains("panicked"));
}

#[test]
fn a_consumer_that_stops_reading_harms_only_itself() {
    const ASKED: u64 = 20_000;
    let (node, text) = (Node::start(&[]), "/bytes/8000");
    let admin = node.rig.admin;
    node.rig.miss(&interest(text), &Origin::data(text));
    let (mut stuck, before) = (node.connect(), node.rig.daemon.anonymous_bytes());
    stuck.send(&interest(text).repeat(ASKED as usize));
    wait_until("it to be answered", || admin.events("hits") == ASKED);
    node.connect().fetch(text);
    node.rig.client.fetch(node.rig.node, text);
    assert!(node.rig.daemon.anonymous_bytes() < before + (48 << 20));
    // The queue has stood for longer than the interval, so what joins it now is marked.
    std::thread::sleep(Duration::from_millis(150));
    let queued = ASKED - admin.metric("ndn_dropped_total{reason=\"send_queue_full\"}");
    assert!((1000..1200).contains(&queued), "{queued}");
    (0..100).for_each(|_| _ = stuck.receive());
    stuck.send(&interest(text));
    wait_until("its turn", || admin.events("hits") == ASKED + 3);
    let last = (100..=queued).map(|_| stuck.receive()).last().unwrap();
    assert!(last.frame().headers.congestion_mark);
    stuck.fetch(text);
}

#[test]
fn connections_past_the_bound_are_closed_at_once() {
    use nix::sys::resource::{Resource::RLIMIT_NOFILE, getrlimit, setrlimit};
    let (node, (_, most_files)) = (Node::start(&[]), getrlimit(RLIMIT_NOFILE).unwrap());
    setrlimit(RLIMIT_NOFILE, most_files, most_files).unwrap();
    let mut open: Vec<_> = (0..1024).map(|_| node.connect()).collect();
    assert!(node.connect().is_closed());
    node.rig.admin.wait_for_drops("too_many_faces", 1);
    let _other_listener = TcpStream::connect(node.tcp).unwrap();
    node.rig.admin.wait_for_metric("ndn_faces", 1025);
    open.pop();
    node.rig.admin.wait_for_metric("ndn_faces", 1024);
    node.connect().serving("/a");
}

#[test]
fn the_socket_is_taken_over_after_a_crash_but_never_from_a_live_forwarder() {
    let mut node = Node::start(&[]);
    let second = |socket: &std::path::Path| {
        let mut command = hashroute(&["serve", "--capacity=8MiB", "--ndn-socket"]);
        command
            .arg(socket)
            .arg("--store")
            .arg(node.folder.path().join("store"));
        command.args(
            ["--ndn-listen", "--admin-listen"].map(|flag| format!("{flag}={}", free_address())),
        );
        command
    };
    let (file, mut same) = (node.folder.path().join("notes"), second(&node.socket));
    std::fs::write(&file, "kept").unwrap();
    fails(&mut second(&file), 1, "not a socket");
    assert_eq!(std::fs::read(&file).unwrap(), b"kept");
    fails(&mut same, 1, "another forwarder is listening");
    node.rig.daemon.signal(Signal::SIGKILL);
    node.rig.daemon.wait();
    let mut daemon = Daemon::start(&mut same);
    assert_eq!(
        node.socket.metadata().unwrap().permissions().mode() & 0o777,
        0o660
    );
    let mut application = node.connect().serving("/a");
    assert!(daemon.stop().success());
    assert!(application.is_closed() && !node.socket.exists());
}
