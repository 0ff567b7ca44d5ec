//! The bucket table: weighted rendezvous hashing on node names.
//!
//! Each node draws a score for each bucket from its own name alone, so adding or removing a node
//! moves only the buckets that it wins or held.

use std::sync::atomic::{AtomicU16, Ordering::Relaxed};

use router_common::hash::{mix, of_bytes};
use router_common::table::{BUCKETS, NO_NODE, bucket};

use crate::NodeId;

struct Candidate {
    id: NodeId,
    key: u64,
    weight: f64,
}

/// The nodes of one cluster, and which of them wins each bucket.
pub struct Buckets {
    candidates: Vec<Candidate>,
    /// Each bucket's winner, found at first use. Empty if there is no contest.
    winners: Box<[AtomicU16]>,
}

impl Buckets {
    /// The table for nodes given as id, name and weight above 0.
    pub fn new<'a>(nodes: impl IntoIterator<Item = (NodeId, &'a str, f64)>, seed: u64) -> Self {
        let candidate = |(id, name, weight): (_, &str, _)| Candidate {
            id,
            key: of_bytes(name.as_bytes(), seed),
            weight,
        };
        let mut candidates: Vec<_> = nodes.into_iter().map(candidate).collect();
        // Ties must not depend on the order of the file.
        candidates.sort_by_key(|candidate| candidate.key);
        let contested = if candidates.len() > 1 { BUCKETS } else { 0 };
        Self {
            candidates,
            winners: (0..contested).map(|_| AtomicU16::new(NO_NODE)).collect(),
        }
    }

    /// The node for a steering hash, if there are any.
    pub fn home(&self, hash: u64) -> Option<NodeId> {
        self.home_among(hash, |_| true)
    }

    /// The node for a steering hash, were there only the `eligible` ones.
    #[inline]
    pub fn home_among(&self, hash: u64, eligible: impl Fn(NodeId) -> bool) -> Option<NodeId> {
        let bucket = bucket(hash);
        let Some(known) = self.winners.get(bucket) else {
            return self
                .candidates
                .first()
                .map(|only| only.id)
                .filter(|&id| eligible(id));
        };
        let mut winner = known.load(Relaxed);
        if winner == NO_NODE {
            winner = self.overall_winner(bucket);
            known.store(winner, Relaxed);
        }
        if eligible(winner) {
            Some(winner)
        } else {
            self.contest(bucket, eligible)
        }
    }

    fn overall_winner(&self, bucket: usize) -> NodeId {
        self.contest(bucket, |_| true).unwrap_or(NO_NODE)
    }

    /// Each node's score is exponential with its weight as the rate, and the least wins.
    fn contest(&self, bucket: usize, eligible: impl Fn(NodeId) -> bool) -> Option<NodeId> {
        const UNIT: f64 = 1.0 / (1_u64 << 53) as f64;
        let salt = mix(bucket as u64 + 1);
        let (mut least, mut winner) = (f64::INFINITY, None);
        for candidate in &self.candidates {
            let uniform = (mix(candidate.key ^ salt) >> 11) as i64 as f64 * UNIT;
            // -ln(1 - u) is at least u, so nearly all lose without a logarithm.
            if uniform < least * candidate.weight && eligible(candidate.id) {
                let score = -(-uniform).ln_1p() / candidate.weight;
                if score < least {
                    (least, winner) = (score, Some(candidate.id));
                }
            }
        }
        winner
    }
}
