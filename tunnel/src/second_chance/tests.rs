use std::net::Ipv4Addr;

use super::*;

const TICK: Duration = Duration::from_millis(50);

fn node(number: u8) -> SocketAddr {
    ([198, 18, 0, number], 6363).into()
}

fn flow(number: u32) -> Flow {
    Flow::new(
        (Ipv4Addr::from_bits(number), 40_000).into(),
        ([198, 18, 9, 9], 80).into(),
    )
}

/// A node with these peers, and what it has done.
struct Rig {
    chance: SecondChance,
    now: Instant,
    asked: Vec<SocketAddr>,
    forwarded: Vec<SocketAddr>,
    resets: usize,
}

impl Rig {
    fn new(peers: u8) -> Self {
        let now = Instant::now();
        let mut chance = SecondChance::new(now);
        let peer = |number| Peer {
            address: node(number),
            is_up: true,
        };
        chance.peers = (1..=peers).map(peer).collect();
        Self {
            chance,
            now,
            asked: Vec::new(),
            forwarded: Vec::new(),
            resets: 0,
        }
    }

    fn with<T>(
        &mut self,
        work: impl FnOnce(&mut SecondChance, Instant, &mut dyn FnMut(Action<'_>)) -> T,
    ) -> T {
        work(&mut self.chance, self.now, &mut |action| match action {
            Action::Ask(node, _) => self.asked.push(node),
            Action::Forward(node, _) => self.forwarded.push(node),
            Action::Reset(_) => self.resets += 1,
        })
    }

    fn segment(&mut self, flow: Flow) -> Outcome {
        self.with(|chance, now, act| chance.take_segment(flow, b"segment", now, act))
    }

    fn claim(&mut self, node: SocketAddr, flow: Flow, is_own: bool) {
        self.with(|chance, now, act| chance.take_claim(node, flow, is_own, now, act));
    }

    fn wait(&mut self, time: Duration) {
        for _ in 0..time.div_duration_f32(TICK).ceil() as u32 {
            self.now += TICK;
            self.with(|chance, now, act| chance.tick(now, act));
        }
    }
}

#[test]
fn a_live_owner_gets_its_segments_and_is_never_reset_whatever_is_lost() {
    for seed in 0..200 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut rig = Rig::new(rng.u8(1..20));
        let owner = node(rng.u8(1..=rig.chance.peers.len() as u8));
        for _ in 0..200 {
            rig.segment(flow(1));
            let mut asked = std::mem::take(&mut rig.asked);
            rng.shuffle(&mut asked);
            for node in asked {
                // Lost, whole or doubled.
                (0..rng.u8(..3)).for_each(|_| rig.claim(node, flow(1), node == owner));
            }
            rig.wait(TICK * rng.u32(..8));
        }
        assert_eq!(rig.resets, 0, "seed {seed}");
        assert!(rig.forwarded.len() > 100, "seed {seed}");
        assert!(
            rig.forwarded.iter().all(|&node| node == owner),
            "seed {seed}"
        );
    }
}

#[test]
fn a_connection_is_reset_once_every_node_has_denied_it() {
    let mut rig = Rig::new(2);
    rig.segment(flow(1));
    rig.claim(node(1), flow(1), false);
    rig.claim(node(1), flow(1), false);
    assert_eq!(rig.resets, 0);
    rig.claim(node(2), flow(1), false);
    assert_eq!(rig.resets, 1);

    let mut alone = Rig::new(0);
    alone.segment(flow(1));
    assert_eq!(alone.resets, 1);
}

#[test]
fn the_connections_of_an_owner_that_has_died_are_reset() {
    let mut rig = Rig::new(1);
    rig.segment(flow(1));
    rig.claim(node(1), flow(1), true);
    rig.chance.peers[0].is_up = false;
    for _ in 0..2 {
        assert_eq!(rig.resets, 0);
        rig.wait(CONFIRM_AFTER);
        rig.segment(flow(1));
    }
    rig.wait(PATIENCE_IF_DOWN);
    assert_eq!((rig.resets, rig.chance.len()), (1, 0));
}

#[test]
fn an_owner_that_disowns_a_connection_is_forgotten() {
    let mut rig = Rig::new(2);
    rig.segment(flow(1));
    rig.claim(node(1), flow(1), true);
    rig.claim(node(2), flow(1), false);
    assert_eq!(rig.segment(flow(1)), Outcome::Known);
    rig.claim(node(1), flow(1), false);
    assert_eq!(rig.segment(flow(1)), Outcome::Sought);
}

#[test]
fn a_flood_is_bounded_and_displaces_no_known_owner() {
    let mut rig = Rig::new(100);
    rig.segment(flow(0));
    rig.claim(node(7), flow(0), true);
    // Nobody has asked for these.
    (1..1000).for_each(|number| rig.claim(node(1), flow(number), true));
    let refused = (1..100_000).filter(|&number| rig.segment(flow(number)) == Outcome::Refused);
    assert!(refused.count() > 99_000);
    assert!(rig.asked.len() as f64 <= QUESTIONS_A_SECOND);
    assert_eq!(rig.chance.len(), 1);
    rig.segment(flow(0));
    assert_eq!(rig.forwarded, [node(7); 2]);
    rig.wait(2 * FORGET_AFTER);
    assert!(rig.chance.searches.is_empty() && rig.chance.owners.is_empty());
}
