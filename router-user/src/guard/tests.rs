//! The guard against a model of three nodes, round by round.

use std::time::Instant;

use datapath::{Fault, ROUND};
use router_common::audit::{Audit, Echo, ability, flag, via};
use router_common::maps::sender;

use super::{AuditedNode, Guard, Restrictions, Scope};

const NAMES: [&str; 3] = ["n0", "n1", "n2"];

/// What the network does to one node.
#[derive(Clone, Copy, Default)]
struct Faults {
    /// The senders below this lose requests, or replies through the router.
    requests_need: u16,
    frames_need: u16,
    loses_direct: bool,
    is_cut_off: bool,
}

struct Model {
    guard: Guard,
    audited_nodes: Vec<AuditedNode<'static>>,
    faults: [Faults; 3],
    arrived: [u64; 3],
    epoch: u64,
    is_direct: bool,
    now: Instant,
    audits: usize,
}

impl Model {
    fn new(is_direct: bool) -> Self {
        let audited = |(name, host): (_, u8)| AuditedNode {
            name,
            listen: ([198, 18, 0, host], 6363).into(),
            abilities: ability::AUDITS | ability::WITNESSES,
            is_local: false,
            takes_echoes: true,
            steered: 0,
            traffic: 0,
        };
        let mut model = Self {
            guard: Guard::default(),
            audited_nodes: NAMES.into_iter().zip(11..).map(audited).collect(),
            faults: Default::default(),
            arrived: [0; 3],
            epoch: 0,
            is_direct,
            now: Instant::now(),
            audits: 0,
        };
        model.guard.follow(NAMES.into_iter().map(str::to_owned));
        model.run(3, [0; 3]);
        model
    }

    /// Sends each node this many requests a round. Gives the last round in which one was lost.
    fn run(&mut self, rounds: usize, requests: [u64; 3]) -> Option<usize> {
        (0..rounds).filter(|_| self.round(requests)).last()
    }

    fn round(&mut self, requests: [u64; 3]) -> bool {
        let (restrictions, mut has_lost) = (self.guard.restrictions(), false);
        for (node, audited) in self.audited_nodes.iter_mut().enumerate() {
            let faults = self.faults[node];
            audited.traffic += requests[node];
            if restrictions.sender != sender::PROCESS
                && !restrictions.detours.contains(&(node as u16))
            {
                let arrives = restrictions.sender >= faults.requests_need && !faults.is_cut_off;
                audited.steered += requests[node];
                self.arrived[node] += requests[node] * u64::from(arrives);
                has_lost |=
                    requests[node] > 0 && !(arrives && restrictions.sender >= faults.frames_need);
            }
        }
        self.now += ROUND;
        self.guard.judge(&self.audited_nodes, self.now);
        if self.guard.restrictions() != restrictions {
            self.guard.start_anew(&self.audited_nodes);
        }
        let scope = Scope {
            has_kernel: true,
            has_direct_replies: self.is_direct,
        };
        for (node, audit) in self.guard.audits(&self.audited_nodes, scope) {
            self.audits += 1;
            self.answer(node, audit);
        }
        has_lost
    }

    fn answer(&mut self, node: u16, mut audit: Audit) {
        let faults = self.faults[usize::from(node)];
        if faults.is_cut_off {
            return;
        }
        if self.is_direct && audit.flags & flag::NO_DIRECT == 0 {
            audit.flags &= !flag::TEST_FRAME;
        }
        let is_asked = |test| audit.flags & test != 0;
        let witness = usize::from(audit.witness_ip[15] - 11);
        let is_witnessed = is_asked(flag::TEST_DIRECT) && !self.faults[witness].is_cut_off;
        for (way, returns) in [
            (via::SOCKET, is_witnessed),
            (via::DIRECT, is_witnessed && !faults.loses_direct),
            (
                via::FRAME,
                is_asked(flag::TEST_FRAME)
                    && self.guard.restrictions().sender >= faults.frames_need,
            ),
        ] {
            if returns {
                self.guard
                    .take_echo(&Echo::new(audit.witness(), audit.node, way));
            }
        }
        audit.arrived = self.arrived[usize::from(node)].to_be_bytes();
        audit.epoch = self.epoch.to_be_bytes();
        self.guard.take_receipt(node, audit);
    }

    fn faults_shown(&self) -> Vec<Fault> {
        self.guard
            .troubles()
            .iter()
            .filter_map(|trouble| trouble.fault)
            .collect()
    }
}

#[test]
fn it_stops_at_the_first_sender_that_works_within_two_seconds() {
    for needed in [sender::TC, sender::PROCESS] {
        for fault in [Fault::Requests, Fault::Replies] {
            for requests in [[1, 0, 0], [1; 3], [50_000; 3]] {
                let mut model = Model::new(false);
                assert_eq!(model.run(5, requests), None);
                for faults in &mut model.faults {
                    match fault {
                        Fault::Requests => faults.requests_need = needed,
                        _ => faults.frames_need = needed,
                    }
                }
                let last_loss = model.run(60, requests).unwrap();
                assert!(
                    last_loss < 12,
                    "{fault:?} {needed} {requests:?}: {last_loss}"
                );
                assert_eq!(
                    (model.guard.restrictions().sender, model.faults_shown()),
                    (needed, vec![fault])
                );
            }
        }
    }
}

#[test]
fn it_tries_again_and_stays_up_once_the_path_is_mended() {
    let mut model = Model::new(true);
    model.faults = [Faults {
        requests_need: sender::TC,
        ..Faults::default()
    }; 3];
    model.run(10, [3; 3]);
    assert!(
        matches!(model.run(110, [3; 3]), Some(90..=105)),
        "one try, after ten seconds"
    );
    assert_eq!(model.guard.restrictions().sender, sender::TC);
    model.faults = Default::default();
    assert_eq!(model.run(210, [3; 3]), None);
    assert_eq!(
        (model.guard.restrictions(), model.faults_shown()),
        (Restrictions::default(), vec![])
    );
    assert_eq!(model.guard.faults_found, [2, 0, 0]);
}

#[test]
fn one_nodes_broken_path_slows_no_other() {
    let mut model = Model::new(true);
    model.faults[1].requests_need = sender::PROCESS;
    assert!(model.run(30, [5; 3]) < Some(6));
    let restrictions = model.guard.restrictions();
    assert_eq!(
        (restrictions.sender, restrictions.detours),
        (sender::XDP, vec![1])
    );
    assert!(model.guard.troubles()[0].cause.contains("n1"));
}

#[test]
fn a_partition_a_restart_or_a_dead_witness_is_no_fault_of_the_path() {
    for rounds_cut in 1..12 {
        let mut model = Model::new(true);
        model.run(5, [5; 3]);
        model.faults[1].is_cut_off = true;
        model.run(rounds_cut, [5; 3]);
        model.faults[1].is_cut_off = false;
        model.run(1, [0, 1, 0]);
        model.run(20, [0; 3]);
        (model.arrived, model.epoch) = ([0; 3], 1);
        model.run(20, [1; 3]);
        assert_eq!(model.guard.faults_found, [0; 3], "{rounds_cut}");
    }
}

#[test]
fn a_node_replies_through_the_router_for_as_long_as_its_direct_replies_are_lost() {
    let mut model = Model::new(true);
    model.faults[2].loses_direct = true;
    model.run(8, [1; 3]);
    for _ in 0..2 {
        assert_eq!(model.faults_shown(), [Fault::DirectReplies]);
        assert_eq!(
            model.guard.restrictions(),
            Restrictions {
                replies_return: true,
                ..Restrictions::default()
            }
        );
        model.run(300, [1; 3]);
    }
    model.faults[2].loses_direct = false;
    model.run(15, [1; 3]);
    assert_eq!(
        (model.guard.restrictions(), model.guard.faults_found),
        (Restrictions::default(), [0, 0, 1])
    );
}

#[test]
fn idle_nodes_and_those_of_an_earlier_release_get_no_audit() {
    let mut model = Model::new(true);
    model.audited_nodes[0].abilities = 0;
    model.faults[0].requests_need = sender::PROCESS;
    let before = model.audits;
    model.run(30, [9, 0, 0]);
    assert_eq!(
        (model.audits, model.guard.restrictions()),
        (before, Restrictions::default())
    );
}

#[test]
fn a_busy_nodes_loss_is_shown_for_a_while_and_slows_nothing() {
    let mut model = Model::new(true);
    for _ in 0..20 {
        model.audited_nodes[1].steered += 5000;
        model.run(1, [5000; 3]);
    }
    let troubles = model.guard.troubles();
    assert!(matches!(&troubles[..], [one] if one.cause.contains("steers to n1 do not arrive")));
    assert_eq!(model.guard.restrictions(), Restrictions::default());
    model.run(120, [5000; 3]);
    assert_eq!(model.guard.troubles(), []);
}
