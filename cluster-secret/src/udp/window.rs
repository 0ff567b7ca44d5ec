//! Which of a session's sequence numbers have been seen (RFC 6479).

/// Shards send and receive at their own pace, so one that is held up falls far behind the others.
const WORDS: u64 = 1024;

pub(super) struct ReplayWindow {
    /// A ring, of which `newest_word` is the head.
    seen: Box<[u64]>,
    newest_word: u64,
}

impl Default for ReplayWindow {
    fn default() -> Self {
        Self {
            seen: vec![0; WORDS as usize].into(),
            newest_word: 0,
        }
    }
}

impl ReplayWindow {
    /// Notes the number of an authentic message. False if it was seen, or is too old to tell.
    pub(super) fn admit(&mut self, sequence: u64) -> bool {
        let (word, bit) = (sequence / 64, 1 << (sequence % 64));
        if word + WORDS <= self.newest_word {
            return false;
        }
        for passed in (self.newest_word + 1..=word).take(WORDS as usize) {
            self.seen[(passed % WORDS) as usize] = 0;
        }
        self.newest_word = self.newest_word.max(word);
        let seen = &mut self.seen[(word % WORDS) as usize];
        std::mem::replace(seen, *seen | bit) & bit == 0
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn no_number_is_admitted_twice_and_none_in_reach_is_refused() {
        let reach = (WORDS - 1) * 64;
        for seed in 0..20 {
            let (mut random, mut window) =
                (fastrand::Rng::with_seed(seed), ReplayWindow::default());
            let (mut admitted, mut sent, mut newest) = (HashSet::new(), vec![0], 0_u64);
            for _ in 0..5000 {
                let span = 1 << random.u32(..19);
                let sequence = match random.u8(..3) {
                    0 => newest + random.u64(..span),
                    1 => newest.saturating_sub(random.u64(..span)),
                    _ => sent[sent.len() - 1 - random.usize(..sent.len().min(50))],
                };
                sent.push(sequence);
                if window.admit(sequence) {
                    assert!(admitted.insert(sequence), "seed {seed}: {sequence}");
                } else {
                    let is_right = admitted.contains(&sequence) || sequence + reach < newest;
                    assert!(is_right, "seed {seed}: {sequence}");
                }
                newest = newest.max(sequence);
            }
            assert!(window.admit(u64::MAX) && !window.admit(u64::MAX) && !window.admit(newest));
        }
    }
}
