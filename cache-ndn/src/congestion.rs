//! When a send queue calls for a congestion mark. The rule and its numbers are NFD's, after `CoDel`.

use std::time::{Duration, Instant};

pub(crate) const THRESHOLD_BYTES: usize = 64 << 10;
const INTERVAL: Duration = Duration::from_millis(100);

/// Marks once a queue has stayed long for an interval, and then ever more often until it is short.
#[derive(Default)]
pub(crate) struct Marker {
    next_mark: Option<Instant>,
    marks: u32,
}

impl Marker {
    pub(crate) fn should_mark(&mut self, queued_bytes: usize, now: Instant) -> bool {
        if queued_bytes <= THRESHOLD_BYTES {
            *self = Self::default();
            return false;
        }
        let is_due = *self.next_mark.get_or_insert(now + INTERVAL) <= now;
        if is_due {
            self.marks = self.marks.saturating_add(1);
            self.next_mark = Some(now + INTERVAL.div_f64((f64::from(self.marks) + 1.0).sqrt()));
        }
        is_due
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_standing_queue_is_marked_ever_more_often_and_a_burst_is_not() {
        let marked = |queued: fn(u64) -> usize| {
            let (mut marker, start) = (Marker::default(), Instant::now());
            let at = |ms| start + Duration::from_millis(ms);
            (0..300)
                .filter(|&ms| marker.should_mark(queued(ms), at(ms)))
                .collect::<Vec<_>>()
        };
        assert_eq!(marked(|_| THRESHOLD_BYTES + 1), [100, 171, 229, 279]);
        assert_eq!(marked(|_| THRESHOLD_BYTES), []);
        assert_eq!(marked(|ms| (ms as usize % 90) << 20), []);
    }
}
