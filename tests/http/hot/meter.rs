//! What each node has sent over TCP, to clients, nodes and origins alike, as the kernel counts it.

use std::collections::HashMap;
use std::process::Command;

use crate::support::{Cache, run};

pub(super) struct Meter {
    pids: Vec<String>,
    /// By node and connection.
    sent: HashMap<(usize, String), u64>,
}

impl Meter {
    pub(super) fn new(cache: &Cache) -> Self {
        let pids = cache.nodes.iter().map(|node| node.daemon.id());
        Self {
            pids: pids.map(|pid| format!("pid={pid},")).collect(),
            sent: HashMap::new(),
        }
    }

    /// A connection counts as far as it was read while it was open.
    pub(super) fn read(&mut self) {
        for line in run(Command::new("ss").arg("-HOtinp")).lines() {
            let words: Vec<_> = line.split_whitespace().collect();
            let bytes = (words.iter()).find_map(|word| word.strip_prefix("bytes_acked:"));
            let node = self.pids.iter().position(|pid| line.contains(pid));
            if let Some((node, bytes)) = node.zip(bytes) {
                (self.sent).insert((node, words[3..5].join(" ")), bytes.parse().unwrap());
            }
        }
    }

    /// The nodes must have sent at `least` so much in all, or else the meter has missed some.
    #[track_caller]
    pub(super) fn assert_balanced(mut self, what: &str, least: u64) {
        self.read();
        let mut sent = vec![0; self.pids.len()];
        for ((node, _), bytes) in self.sent {
            sent[node] += bytes;
        }
        let total: u64 = sent.iter().sum();
        let ratio = (sent.iter().max().unwrap() * sent.len() as u64) as f64 / total as f64;
        println!(
            "{what}, {} nodes: {ratio:.3} times the mean, of {sent:?}",
            sent.len()
        );
        assert!(ratio <= 1.25 && total >= least, "{ratio} of {sent:?}");
    }
}
