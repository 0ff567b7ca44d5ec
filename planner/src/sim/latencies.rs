//! Round trips, counted in bounded memory.

use hdrhistogram::Histogram;

/// A histogram of latencies, to three digits.
#[derive(Clone, Debug)]
pub struct Latencies {
    microseconds: Histogram<u64>,
}

impl Default for Latencies {
    fn default() -> Self {
        let microseconds = Histogram::new_with_max(1 << 40, 3).expect("the bounds are valid");
        Self { microseconds }
    }
}

impl Latencies {
    /// Counts one round trip.
    #[inline]
    pub fn record(&mut self, ms: f64) {
        self.microseconds.saturating_record((ms * 1e3 + 0.5) as u64);
    }

    /// The median, 95th and 99th percentiles.
    pub fn percentiles_ms(&self) -> [f64; 3] {
        [0.5, 0.95, 0.99].map(|share| {
            let top = self.microseconds.value_at_quantile(share);
            three_digits(self.microseconds.median_equivalent(top)) as f64 / 1e3
        })
    }
}

fn three_digits(value: u64) -> u64 {
    let step = 10_u64.pow(value.max(100).ilog10() - 2);
    (value + step / 2) / step * step
}
