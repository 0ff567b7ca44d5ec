//! Interests with `CanBePrefix`, in a cluster whose nodes each hold a part.

use std::net::SocketAddr;

use ndn::link::nack;
use testkit::{Cluster, Daemon, Packet, Peer, data, interest, interest_with};

use crate::support::{BINARY, HOUR_MS, refusal};

/// Three nodes, and an origin that the test plays.
pub(crate) struct Rig {
    pub(crate) cluster: Cluster,
    pub(crate) origin: Peer,
    pub(crate) client: Peer,
    _nodes: Vec<Daemon>,
}

impl Rig {
    /// `settings` go at the top of the cluster file. Strategies that have an egress use `n0`.
    pub(crate) fn new(settings: &str) -> Self {
        let (cluster, origin) = (Cluster::new(BINARY, 3), Peer::default());
        let text = format!("handover = \"0s\"\n{settings}\n{}", cluster.text(3));
        let [old, new] = [cluster.origin.address, origin.address()].map(|at| format!("udp://{at}"));
        cluster.write(
            &text
                .replace(&old, &new)
                .replace("url =", "egress = \"n0\"\nurl ="),
        );
        Self {
            _nodes: cluster.start(3),
            cluster,
            origin,
            client: Peer::default(),
        }
    }

    fn entry(&self, number: usize) -> SocketAddr {
        self.cluster.addresses[number % 3]
    }

    /// Gives what the origin was sent, and what the client got once that had answered.
    pub(crate) fn miss(
        &self,
        entry: usize,
        wire: &[u8],
        answer: impl Fn(&[u8]) -> Vec<u8>,
    ) -> [Packet; 2] {
        self.client.send(self.entry(entry), wire);
        let asked = self.origin.receive();
        self.origin.send(asked.from, &answer(asked.interest().wire));
        let packets = [asked, self.client.receive()];
        (0..3).for_each(|node| self.cluster.admin(node).wait_for_metric("ndn_pending", 0));
        packets
    }
}

fn by_prefix(text: &str, must_be_fresh: bool) -> Vec<u8> {
    interest_with(text, |it| {
        (it.can_be_prefix, it.must_be_fresh) = (true, must_be_fresh);
    })
}

#[test]
fn a_prefix_that_the_origin_cannot_answer_finds_what_another_node_holds() {
    let rig = Rig::new("");
    let searches = || {
        (0..3)
            .map(|node| rig.cluster.admin(node).events("prefix_searches"))
            .sum::<u64>()
    };
    let mut searched = 0;
    for item in 0..18 {
        let (prefix, text) = (format!("/{item}"), format!("/{item}/b/c"));
        let stale = data(&text, None, b"x");
        rig.miss(item, &interest(&text), |_| stale.clone());
        let [_, reply] = rig.miss(item, &by_prefix(&prefix, true), refusal);
        assert_eq!(reply.frame().headers.nack, Some(nack::NO_ROUTE));
        searched += 1;
        rig.client.send(rig.entry(item), &by_prefix(&prefix, false));
        let reply = testkit::wait_for("an answer", || {
            if let Some(asked) = rig.origin.poll(std::time::Duration::from_millis(1)) {
                searched += 1;
                // Every other time it stays silent.
                if item % 2 == 0 {
                    rig.origin.send(asked.from, &refusal(asked.interest().wire));
                }
            }
            rig.client.poll(std::time::Duration::from_millis(1))
        });
        assert_eq!(reply.wire, stale);
    }
    assert!(
        searched > 24,
        "most prefixes have another home than their Data"
    );
    assert_eq!(searches(), searched);
}

#[test]
fn data_that_was_fetched_by_prefix_is_found_by_its_full_name() {
    for strategy in ["symmetric", "multicast"] {
        let rig = Rig::new(&format!("strategy = \"{strategy}\""));
        for item in 0..18 {
            let text = format!("/{item}/v=1/seg=0");
            let reply = data(&text, HOUR_MS, b"x");
            rig.miss(item, &by_prefix(&format!("/{item}"), true), |_| {
                reply.clone()
            });
            assert_eq!(
                rig.client.ask(rig.entry(item + 1), &interest(&text)).wire,
                reply,
                "{strategy}"
            );
        }
        assert!(rig.origin.is_silent());
    }
}

#[test]
fn a_loop_that_comes_back_through_another_node_is_refused() {
    // Here each request is relayed, so the home sees only members.
    let rig = Rig::new("tuning = { local_fraction = 0.1 }");
    for item in 0..9 {
        rig.client
            .send(rig.entry(item), &interest(&format!("/{item}")));
        let looped = rig
            .origin
            .ask(rig.entry(item + 1), &rig.origin.receive().wire);
        assert_eq!(looped.frame().headers.nack, Some(nack::DUPLICATE));
    }
}
