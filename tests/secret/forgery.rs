//! Hosts that use a member's address without the secret. Each forgery is shown to work where there is none.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use cache_policy::strategy::Note;
use cluster_secret::Refusal;
use nix::time::{ClockId, clock_gettime};
use router_common::envelope::{Envelope, op};
use router_common::header::{Header, kind};
use testkit::{Admin, Signal, data, interest, name, wait_until};

use crate::capture::Capture;
use crate::rig::{OTHER, Rig, SECRET};

const FORGED: &[u8] = b"forged";

/// An envelope with Data that no origin made.
fn envelope(operation: u8, ticket: u64, text: &str) -> Vec<u8> {
    let hash = name(text).steering_hash(0);
    let envelope = Envelope {
        number: 60_000_u64.to_be_bytes(),
        note: Note::default().to_bytes(),
        ..Envelope::new(operation, ticket, hash)
    };
    let (header, data) = (
        Header::new(kind::PEER, hash),
        data(text, Some(60_000), FORGED),
    );
    [header.as_bytes(), envelope.as_bytes(), &data].concat()
}

/// The only page of a list with one prefix.
fn prefix_page() -> Vec<u8> {
    let (header, prefix) = (Header::new(kind::PREFIXES, 0), name("/stolen"));
    let len = (prefix.as_bytes().len() as u16).to_be_bytes();
    let page: [&[u8]; 6] = [
        &[0],
        &[1; 8],
        &[0, 0, 0, 1],
        &[0; 8],
        &len,
        prefix.as_bytes(),
    ];
    [header.as_bytes(), &page.concat()].concat()
}

fn ask_admin(rig: &Rig, node: &str, request: &str, body: &str) {
    let config = rig.config();
    let admin = Admin(config.node(config.node_id(node).unwrap()).admin.unwrap());
    let token = std::fs::read_to_string(rig.path("token")).unwrap();
    let fields = [
        &format!("Authorization: Bearer {token}"),
        "Content-Type: application/json",
    ];
    let (status, reply) = rig.client.enter(|| admin.send(request, &fields, body));
    assert_eq!(status, 200, "{reply}");
}

/// Whether the members' port of n1 answers plain HTTP from the address of n3.
fn members_port_answers(rig: &Rig) -> bool {
    let address = rig.address("n1");
    let mut stream = rig
        .host("n3")
        .enter(|| TcpStream::connect(address).unwrap());
    stream
        .write_all(b"GET / HTTP/1.1\r\nHost: a.test\r\nConnection: close\r\n\r\n")
        .unwrap();
    stream.read(&mut [0]).is_ok_and(|len| len > 0)
}

#[test]
fn forged_datagrams_store_nothing_and_register_nothing() {
    for secret in [None, Some(SECRET)] {
        let Some(rig) = Rig::start(2, secret, |_| ()) else {
            return;
        };
        let (forger, client, n1) = (
            rig.forger(rig.address("n2")),
            rig.ndn_client(),
            rig.address("n1"),
        );
        let text = rig.path_at("n1", "", "/planted");
        forger.send(n1, &envelope(op::TRANSFER, 0, &text));
        forger.send(n1, &prefix_page());
        let effects = || ["store_entries", "ndn_prefixes"].map(|series| rig.metric("n1", series));
        if secret.is_none() {
            wait_until("both to take effect", || effects() == [1, 1]);
            assert_eq!(client.ask(n1, &interest(&text)).data().content, FORGED);
            continue;
        }
        let unsealed = |member| rig.refused(member, &[Refusal::Unsealed]);
        wait_until("both to be refused", || unsealed("n1") == 2);

        // What XDP makes has no seal, and is good for nothing but requests.
        let router = rig.forger(rig.address("r1"));
        for open in [kind::REQUEST, kind::SPREAD, kind::FRAME, kind::TRIAL] {
            let header =
                Header::new(open, name(&text).steering_hash(0)).with_client(client.address());
            for body in [
                data(&text, Some(60_000), FORGED),
                envelope(op::TRANSFER, 0, &text),
            ] {
                router.send(n1, &[header.as_bytes(), &body].concat());
            }
        }
        let kinds = [3, 5, 6, 7, 8, 9, 10, 12, 13, 16, 19, 200];
        for (member, before) in [("n1", 2), ("r1", 0)] {
            for kind in kinds {
                let mut datagram = [Header::new(kind, 0).as_bytes(), &[0; 64]].concat();
                forger.send(rig.address(member), &datagram);
                // With the mark of a seal.
                datagram[1] |= 0x80;
                forger.send(rig.address(member), &datagram);
            }
            let all = before + 2 * kinds.len() as u64;
            wait_until("each kind to be refused", || {
                rig.refused(member, &Refusal::ALL) == all
            });
        }
        assert_eq!(effects(), [0, 0]);
        client.fetch(rig.address("r1"), &text);
    }
}

#[test]
fn a_forged_answer_to_a_peek_stays_out_of_the_routers_kernel() {
    for secret in [None, Some(SECRET)] {
        let Some(rig) = Rig::start(1, secret, |config| config.routers[0].hot_entries = Some(4))
        else {
            return;
        };
        let (node, router, client) = (rig.address("n1"), rig.address("r1"), rig.ndn_client());
        let forger = rig.forger(node);
        wait_until("the name to be hot", || {
            (0..20).for_each(|_| client.fetch(router, "/hot"));
            rig.in_kernel("r1", "hot_hit") > 0
        });
        // So that the router's peeks stay open. Their tickets are its clock, which is this one.
        rig.running["n1"].signal(Signal::SIGSTOP);
        let recently = || {
            let now = Duration::from(clock_gettime(ClockId::CLOCK_BOOTTIME).unwrap());
            now.saturating_sub(Duration::from_millis(300))
        };
        let is_forged = || {
            forger.send(
                router,
                &envelope(op::DATA, recently().as_nanos() as u64, "/hot"),
            );
            client.send(router, &interest("/hot"));
            let reply = client.poll(Duration::from_millis(20));
            reply.is_some_and(|reply| reply.data().content == FORGED)
        };
        if secret.is_none() {
            wait_until("the kernel to give the forgery", is_forged);
        } else {
            let lease_end = recently() + cluster::HOT_NAME_LEASE;
            while recently() < lease_end {
                assert!(!is_forged());
            }
            assert!(rig.refused("r1", &[Refusal::Unsealed]) > 0);
        }
    }
}

/// Puts a node without the cluster's secret at the address of n3, and has it purge and drain.
fn with_impostor(secret: Option<&str>, impostors: &str) -> Option<(Rig, String)> {
    let mut rig = Rig::start(3, secret, |_| ())?;
    let path = rig.path_at("n1", "http://a.test", "/kept");
    rig.get("n1", &path, "");
    rig.running.remove("n3");
    for watcher in ["n1", "n2", "r1"] {
        rig.wait_for_health(watcher, "n3", false);
    }
    rig.write_secrets("n3", &[impostors]);
    rig.run("n3");
    let purge = format!(r#"{{"name": "http://a.test{path}"}}"#);
    ask_admin(&rig, "n3", "POST /v1/purge", &purge);
    ask_admin(
        &rig,
        "n3",
        "POST /v1/drain",
        r#"{"node": "n2", "drained": true}"#,
    );
    Some((rig, path))
}

#[test]
fn without_a_secret_an_impostor_is_taken_for_a_member() {
    let Some((rig, path)) = with_impostor(None, "plain") else {
        return;
    };
    rig.wait_for_health("n1", "n3", true);
    rig.wait_for_health("r1", "n3", true);
    wait_until("its purge to spread", || !rig.get("n1", &path, "").is_hit());
    wait_until("its drain to spread", || {
        rig.metric("n1", "node_drained{node=\"n2\"}") == 1
    });
    assert!(members_port_answers(&rig));
}

#[test]
fn an_impostor_changes_no_health_and_neither_purges_nor_drains() {
    let Some((rig, path)) = with_impostor(Some(SECRET), "plain") else {
        return;
    };
    let (capture, admin) = (
        Capture::start(&rig.host("n3")),
        rig.config().node(2).admin.unwrap(),
    );
    for (lines, refusal) in [("plain", Refusal::Unsealed), (OTHER, Refusal::BadSeal)] {
        rig.change_secrets("n3", &[lines]);
        let before = rig.refused("n1", &[refusal]);
        wait_until("it to be refused", || {
            rig.refused("n1", &[refusal]) > before + 10
        });
        wait_until("a member to ask it for drains", || {
            capture
                .take()
                .iter()
                .any(|one| one.to == admin && one.shows("hashroute/"))
        });
        assert!(!rig.is_up("n1", "n3") && !rig.is_up("r1", "n3"));
        assert!(rig.get("n1", &path, "").is_hit());
    }
    for member in ["n1", "n2", "r1"] {
        assert_eq!(rig.metric(member, "node_drained{node=\"n2\"}"), 0);
    }
    assert!(!members_port_answers(&rig));
    assert_eq!(
        rig.metric("n1", "http_dropped_total{reason=\"not_a_member\"}"),
        1
    );

    // A member's drain does spread.
    ask_admin(
        &rig,
        "n2",
        "POST /v1/drain",
        r#"{"node": "n3", "drained": true}"#,
    );
    wait_until("it to spread", || {
        rig.metric("n1", "node_drained{node=\"n3\"}") == 1
    });
}
