//! Which nodes are up, judged from their answers to probes.

use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

use crate::{Config, HealthSettings, NodeId};

const SILENT: u8 = 0;
const SERVING: u8 = 1;
const STOPPING: u8 = 2;

/// A flapping node waits at most this many doublings of `rise`.
const MAX_DOUBLINGS: u32 = 6;
/// Rounds up that make amends for one fall: a minute, by default.
const ROUNDS_TO_FORGIVE: u32 = 600;

/// One node's health. It counts probes and not time, so a prober that was itself stopped blames
/// nobody when it wakes.
#[derive(Clone, Copy, Debug, Default)]
struct Health {
    up: bool,
    /// Rounds in a row that speak against the present state.
    against: u32,
    falls: u32,
    rounds_up: u32,
}

impl Health {
    /// Ends a round in which the node did or did not answer.
    fn round(&mut self, answered: bool, settings: &HealthSettings) {
        self.against = if answered == self.up {
            0
        } else {
            self.against + 1
        };
        if self.up {
            self.rounds_up += 1;
            if self.rounds_up == ROUNDS_TO_FORGIVE {
                (self.falls, self.rounds_up) = (self.falls.saturating_sub(1), 0);
            }
            if self.against >= settings.fall {
                *self = Self {
                    falls: (self.falls + 1).min(MAX_DOUBLINGS + 1),
                    ..Self::default()
                };
            }
        } else if self.against
            >= self
                .falls
                .checked_sub(1)
                .map_or(1, |flaps| settings.rise << flaps)
        {
            (self.up, self.against) = (true, 0);
        }
    }

    /// The node said that it is stopping, which is no flap.
    fn leave(&mut self) {
        *self = Self {
            falls: self.falls,
            ..Self::default()
        };
    }
}

/// Where the thread that receives answers leaves them for the prober.
#[derive(Clone)]
pub struct ProbeAnswers(Arc<[AtomicU8]>);

impl ProbeAnswers {
    /// Notes a node's answer, given the body of its acknowledgement. Says whether it is serving.
    pub fn record(&self, node: NodeId, body: &[u8]) -> bool {
        let is_serving = body.first() == Some(&1);
        if let Some(answer) = self.0.get(usize::from(node)) {
            answer.store(if is_serving { SERVING } else { STOPPING }, Relaxed);
        }
        is_serving
    }
}

/// The health of all nodes of one cluster file. A new node is down until its first answer.
pub struct HealthWatch {
    config: Arc<Config>,
    nodes: Vec<Health>,
    answers: ProbeAnswers,
    rounds: u32,
}

impl HealthWatch {
    /// Starts with every node down.
    pub fn new(config: Arc<Config>) -> Self {
        let answers = ProbeAnswers(config.nodes.iter().map(|_| AtomicU8::new(SILENT)).collect());
        Self {
            nodes: vec![Health::default(); config.nodes.len()],
            config,
            answers,
            rounds: 0,
        }
    }

    /// A watch on another file, which keeps what is known of the nodes that stay.
    #[must_use]
    pub fn following(&self, config: Arc<Config>) -> Self {
        let mut next = Self {
            rounds: self.rounds,
            ..Self::new(config)
        };
        for (id, node) in next.config.nodes.iter().enumerate() {
            let same = |old: &crate::Node| old.listen == node.listen && old.name == node.name;
            if let Some(old) = self.config.nodes.iter().position(same) {
                next.nodes[id] = self.nodes[old];
                next.answers.0[id].store(self.answers.0[old].load(Relaxed), Relaxed);
            }
        }
        next
    }

    /// Where to record answers.
    pub fn answers(&self) -> ProbeAnswers {
        self.answers.clone()
    }

    /// Whether a node is up.
    pub fn is_up(&self, node: NodeId) -> bool {
        self.nodes[usize::from(node)].up
    }

    /// Whether every node has either answered or had its time to.
    pub fn is_settled(&self) -> bool {
        self.rounds >= self.config.health.fall || self.nodes.iter().all(|node| node.up)
    }

    /// Acts on the answers that need no further rounds: a first one, or a goodbye.
    pub fn take_news(&mut self) {
        for (node, answer) in self.nodes.iter_mut().zip(self.answers.0.iter()) {
            match answer.load(Relaxed) {
                SERVING if node.falls == 0 => node.up = true,
                STOPPING => node.leave(),
                _ => {}
            }
        }
    }

    /// Ends a round of probes.
    pub fn end_round(&mut self) {
        self.rounds = self.rounds.saturating_add(1);
        for (node, answer) in self.nodes.iter_mut().zip(self.answers.0.iter()) {
            match answer.swap(SILENT, Relaxed) {
                STOPPING => node.leave(),
                answer => node.round(answer == SERVING, &self.config.health),
            }
        }
    }
}
