//! NFD's commands and datasets.

use ndn::InterestBuilder;
use ndn::link::nack;
use ndn::management::ControlParameters;
use testkit::{interest, name, succeeds};

use crate::application::{Node, command, elements, field, number, prefix, status_of};
use crate::support::{hashroute, tlv};

#[test]
fn a_command_in_either_signed_format_is_answered_with_its_defaults_filled_in() {
    let node = Node::start(&[]);
    let mut application = node.connect();
    // The older format has a time, a random number and the signature in the name.
    let older = [
        &prefix("/a").encode()[..],
        &[0; 8],
        &[1; 8],
        &tlv(22, &tlv(27, &[0])),
        &tlv(23, &[0; 32]),
    ];
    let older = (older.iter()).fold(name("/localhost/nfd/rib/register"), |name, part| {
        name.with(8, part)
    });
    let newer = command("/localhost/nfd/rib/register", &prefix("/a"));
    for wire in [InterestBuilder::default().encode(&older), newer] {
        let answer = application.ask(&wire);
        assert!(ndn::Interest::parse(&wire).unwrap().matches(&answer.data()));
        let wanted = ControlParameters {
            face: Some(10_000),
            origin: Some(0),
            cost: Some(0),
            flags: Some(1),
            ..prefix("/a")
        };
        let response = [tlv(102, &[200]), tlv(103, b"OK"), wanted.encode()].concat();
        assert_eq!(answer.data().content, tlv(101, &response));
    }
    node.rig.admin.wait_for_metric("ndn_prefixes", 1);
    let unregister = command("/localhost/nfd/rib/unregister", &prefix("/a"));
    assert_eq!(status_of(&application.ask(&unregister)), 200);
    assert_eq!(node.rig.admin.metric("ndn_prefixes"), 0);
}

#[test]
fn any_other_command_is_refused_with_its_cause() {
    let node = Node::start(&[]);
    let mut application = node.connect();
    let at_face = |face| ControlParameters {
        face: Some(face),
        ..prefix("/a")
    };
    for (verb, parameters, status, cause) in [
        ("strategy-choice/set", prefix("/a"), 501, "cluster file"),
        ("faces/create", prefix("/a"), 501, "only rib/register"),
        (
            "rib/register",
            ControlParameters::default(),
            400,
            "no prefix",
        ),
        (
            "rib/register",
            prefix(&"/a".repeat(33)),
            414,
            "32 components",
        ),
        ("rib/register", at_face(99_999), 410, "no face 99999"),
        ("rib/unregister", at_face(1000), 403, "cluster file"),
    ] {
        let answer = application.ask(&command(&format!("/localhost/nfd/{verb}"), &parameters));
        let text = String::from_utf8_lossy(answer.data().content);
        assert!(
            status_of(&answer) == status && text.contains(cause),
            "{verb}: {text}"
        );
    }
    node.rig.admin.wait_for_drops("command_refused", 6);
    let events = application.ask(&interest("/localhost/nfd/faces/events"));
    assert_eq!(events.frame().headers.nack, Some(nack::NO_ROUTE));
    assert!(node.rig.origin.is_silent());
}

#[test]
fn a_route_goes_when_it_expires() {
    let node = Node::start(&[]);
    let mut application = node.connect().serving("/lasting");
    let brief = ControlParameters {
        expiration_ms: Some(50),
        ..prefix("/brief")
    };
    let answer = application.ask(&command("/localhost/nfd/rib/register", &brief));
    assert_eq!(status_of(&answer), 200);
    node.rig.admin.wait_for_metric("ndn_prefixes", 1);
}

#[test]
fn datasets_and_status_list_every_route_up_to_the_bound() {
    let node = Node::start(&[]);
    let mut application = node.connect();
    for number in 0..1024 {
        assert_eq!(application.try_register(&format!("/<b>/{number}")), 200);
    }
    assert_eq!(application.try_register("/more"), 503);
    let mut read = |what: &str| application.dataset(&name(&format!("/localhost/nfd/{what}")));
    for table in ["rib/list", "fib/list"] {
        let dataset = read(table);
        let faces = elements(&dataset)
            .into_iter()
            .map(|(_, entry)| number(field(field(entry, 129), 105)));
        assert_eq!(
            faces.collect::<Vec<_>>(),
            [vec![1000], vec![10_000; 1024]].concat()
        );
    }
    assert_eq!(number(field(&read("status/general"), 132)), 1025);
    let faces = read("faces/list");
    let [(_, origin), (_, own)] = elements(&faces)[..] else {
        panic!("two faces: {faces:?}");
    };
    assert_eq!(
        field(origin, 114),
        format!("udp4://{}", node.rig.origin.address()).as_bytes()
    );
    assert_eq!(
        field(own, 129),
        format!("unix://{}", node.socket.display()).as_bytes()
    );
    assert_eq!([origin, own].map(|face| number(field(face, 132))), [0, 1]);
    let query = name("/localhost/nfd/faces/query").with(8, &tlv(150, &tlv(131, b"udp4")));
    assert_eq!(application.dataset(&query), tlv(128, origin));

    let status = succeeds(&mut hashroute(&[
        "status",
        &format!("--admin={}", node.rig.admin.0),
    ]));
    assert!(
        status.contains("prefix /%3Cb%3E/1023 registered at local\n"),
        "{status}"
    );
    let page = node.rig.admin.get("/live");
    assert!(
        page.contains("/%3Cb%3E/0<") && page.contains("lists all 1024"),
        "{page}"
    );
}

#[test]
fn one_that_asks_for_dataset_after_dataset_takes_turns_with_the_others() {
    const ASKED: usize = 600;
    let node = Node::start(&[]);
    let (mut greedy, mut other) = (node.connect(), node.connect().serving("/a"));
    greedy.try_register("/b");
    // Stopped, so that the node finds both waiting.
    node.rig.daemon.signal(testkit::Signal::SIGSTOP);
    greedy.send(&interest("/localhost/nfd/rib/list").repeat(ASKED));
    other.send(&interest("/localhost/nfd/faces/list"));
    node.rig.daemon.signal(testkit::Signal::SIGCONT);
    let faces = other.receive();
    let (_, greedy_face) = elements(faces.data().content)[1];
    assert_eq!(number(field(greedy_face, 105)), 10_000);
    assert!(number(field(greedy_face, 147)) < ASKED as u64 / 2);
}
