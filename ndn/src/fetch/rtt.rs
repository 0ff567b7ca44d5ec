//! The retransmission timeout of RFC 6298, with bounds that suit Interests.

use std::time::Duration;

/// The first timeout, and the least that one exceeds the smoothed RTT by. The variance of a run of
/// cache hits says nothing of the miss that follows.
pub(super) const MIN_RTO: Duration = Duration::from_millis(250);
/// An Interest's lifetime, after which no answer can come.
pub(super) const MAX_RTO: Duration = Duration::from_secs(4);

#[derive(Debug)]
pub(super) struct RttEstimator {
    srtt: Option<Duration>,
    rttvar: Duration,
    rto: Duration,
}

impl Default for RttEstimator {
    fn default() -> Self {
        Self {
            srtt: None,
            rttvar: Duration::ZERO,
            rto: MIN_RTO,
        }
    }
}

impl RttEstimator {
    pub(super) fn rto(&self) -> Duration {
        self.rto
    }

    pub(super) fn measure(&mut self, rtt: Duration) {
        let (srtt, rttvar) = match self.srtt {
            None => (rtt, rtt / 2),
            Some(srtt) => (
                (srtt * 7 + rtt) / 8,
                (self.rttvar * 3 + srtt.abs_diff(rtt)) / 4,
            ),
        };
        (self.srtt, self.rttvar) = (Some(srtt), rttvar);
        self.rto = (srtt + (rttvar * 4).max(MIN_RTO)).min(MAX_RTO);
    }

    /// Doubles the timeout until the next measurement, which a longer path would else never give.
    pub(super) fn back_off(&mut self) {
        self.rto = (self.rto * 2).min(MAX_RTO);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const fn ms(count: u64) -> Duration {
        Duration::from_millis(count)
    }

    #[test]
    fn the_timeout_follows_the_mean_and_the_variance() {
        let mut rtt = RttEstimator::default();
        rtt.measure(ms(400));
        assert_eq!(rtt.rto(), ms(400 + 4 * 200));
        rtt.measure(ms(800));
        assert_eq!(rtt.rto(), ms(450 + 4 * 250));
    }

    #[test]
    fn a_steady_path_keeps_a_margin() {
        let mut rtt = RttEstimator::default();
        for _ in 0..100 {
            rtt.measure(ms(300));
        }
        assert_eq!(rtt.rto(), ms(300) + MIN_RTO);
    }

    #[test]
    fn backoff_is_bounded_and_ends_with_a_measurement() {
        let mut rtt = RttEstimator::default();
        let timeouts = [(); 5].map(|()| {
            rtt.back_off();
            rtt.rto()
        });
        assert_eq!(timeouts, [500, 1000, 2000, 4000, 4000].map(ms));
        rtt.measure(ms(2));
        assert_eq!(rtt.rto(), ms(252));
        rtt.measure(ms(60_000));
        assert_eq!(rtt.rto(), MAX_RTO);
    }
}
