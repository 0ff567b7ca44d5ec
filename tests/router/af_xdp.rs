//! Nodes that take and answer requests through `AF_XDP`.

use datapath::XskGroup;
use lab::Family;
use ndn::link::{Headers, PitToken};
use testkit::{Origin, Peer, interest, wait_until};

use crate::support::Rig;

fn start(family: Family, interface: &str) -> Option<Rig> {
    Rig::start(family, |config| {
        config.health.fall = 20;
        for node in &mut config.nodes {
            node.af_xdp = Some(interface.into());
        }
    })
}

#[test]
fn small_packets_pass_the_sockets_by_and_large_ones_still_arrive() {
    for family in [Family::V4, Family::V6] {
        let Some(mut rig) = start(family, "eth0") else {
            return;
        };
        let sent = |rig: &Rig| ["n1", "n2", "n3"].map(|node| rig.events(node, "af_xdp_sent"));
        wait_until("each node to know its way to the client", || {
            rig.fetch_many("/bytes/1001", 30);
            !sent(&rig).contains(&0)
        });
        let before = sent(&rig).iter().sum::<u64>();
        assert_eq!(rig.fetch_many("/bytes/1001", 30).len(), 0);
        // One at the end of a next hop's lifetime may take the socket.
        assert!(sent(&rig).iter().sum::<u64>() >= before + 20);
        assert!(rig.events("n1", "af_xdp_received") >= rig.events("n1", "requests"));
        assert_eq!(rig.fetch_many("/bytes/8000", 10).len(), 10);

        rig.stop("n1").unwrap();
        rig.start("n1");
        assert!(!rig.running["n1"].log().contains("af_xdp cannot be used"));
        let headers = Headers {
            token: PitToken::new(b"odd").unwrap(),
            ..Headers::default()
        };
        let mut names = (0..).map(|item| format!("/direct/{}", item % 20));
        wait_until("a direct client to be answered that way", || {
            let text = names.next().unwrap();
            let reply = rig
                .peer
                .ask(rig.address("n1"), &headers.frame(&interest(&text)));
            assert_eq!(
                (reply.from, reply.wire),
                (rig.address("n1"), headers.frame(&Origin::data(&text)))
            );
            rig.events("n1", "af_xdp_sent") > 0
        });
    }
}

#[test]
fn a_queue_that_says_it_is_empty_holds_nothing_back() {
    let Some(rig) = Rig::new(Family::V4, |_| ()) else {
        return;
    };
    let (host, listen) = (rig.host("n1"), rig.address("n1"));
    let bystander = host.enter(|| Peer::at((listen.ip(), 0).into()));
    // The second round trip ends only after the batch that held the requests has been handed over.
    let deliver = |requests| {
        let settle = || {
            rig.peer.send(bystander.address(), b"arrived?");
            bystander.receive();
        };
        settle();
        (0..requests).for_each(|_| rig.peer.send(listen, &interest("/a")));
        settle();
        settle();
    };
    host.enter(|| {
        let group = XskGroup::attach("eth0", listen).unwrap();
        let (mut queues, mut taken) = (group.open(0, 1).unwrap().unwrap(), 0);
        deliver(100);
        assert!(queues.receive(|_| taken += 1), "that is more than a batch");
        deliver(10);
        while queues.receive(|_| taken += 1) {}
        assert_eq!(taken, 110);
    });
}

#[test]
fn a_node_that_cannot_have_it_says_why_and_uses_its_sockets() {
    let Some(rig) = start(Family::V4, "eth9") else {
        return;
    };
    assert!(
        rig.running["n1"]
            .wait_for_log("af_xdp cannot be used")
            .contains("eth9")
    );
    assert_eq!(rig.fetch_many("/item", 10).len(), 10);
}
