//! Tuning a tiered network: how much of the time each cache should hold each object, and how long
//! to search for it.
//!
//! `rates` are the objects' request rates, all above zero, and `room` is the mean number of objects
//! in a cache. Each optimum gives an occupancy from 0 to 1 for each object.

/// The optimum when searches never give up: occupancy grows with the square root of the rate. What
/// would pass 1 is shared among the rest.
pub fn square_root(rates: &[f64], room: f64) -> Vec<f64> {
    let mut rest: f64 = rates.iter().map(|rate| rate.sqrt()).sum();
    let mut left = room;
    by_falling_rate(rates, |rate| {
        let occupancy = (left * rate.sqrt() / rest.max(rate.sqrt())).clamp(0.0, 1.0);
        left -= occupancy;
        rest -= rate.sqrt();
        occupancy
    })
}

/// The optimum when there is no search: always hold the most requested.
pub fn most_popular(rates: &[f64], room: f64) -> Vec<f64> {
    let mut left = room;
    by_falling_rate(rates, |_| {
        let occupancy = left.min(1.0);
        left -= occupancy;
        occupancy
    })
}

fn by_falling_rate(rates: &[f64], mut occupancy: impl FnMut(f64) -> f64) -> Vec<f64> {
    let mut order: Vec<_> = (0..rates.len()).collect();
    order.sort_by(|&a, &b| rates[b].total_cmp(&rates[a]));
    let mut occupancies = vec![0.0; rates.len()];
    for object in order {
        occupancies[object] = occupancy(rates[object]);
    }
    occupancies
}

/// One large domain with a custodian above it. Times are in any one unit.
#[derive(Clone, Copy, Debug)]
pub struct SearchCosts {
    /// The mean time of a step of the walk.
    pub step: f64,
    /// The time that the custodian takes.
    pub custodian: f64,
}

impl SearchCosts {
    /// The optimum when a search lasts `time`, which is much less than a step.
    pub fn short_search(self, rates: &[f64], room: f64, time: f64) -> Vec<f64> {
        // An object's delay is `curve * occupancy² - slope * occupancy`, and a constant.
        let curve = self.custodian * time / self.step;
        let slope = self.custodian + time + curve;
        if curve <= 1e-9 * slope || room >= rates.len() as f64 {
            return most_popular(rates, room);
        }
        let at = |price: f64| {
            let occupancy = move |rate: &f64| (slope - price / rate) / (2.0 * curve);
            rates
                .iter()
                .map(move |rate| occupancy(rate).clamp(0.0, 1.0))
        };
        // The price of room at which the objects want exactly what there is.
        let top = rates.iter().copied().fold(0.0, f64::max);
        let (mut low, mut high) = (-2.0 * curve * top, slope * top);
        for _ in 0..200 {
            let price = low.midpoint(high);
            *if at(price).sum::<f64>() > room {
                &mut low
            } else {
                &mut high
            } = price;
        }
        at(high).collect()
    }

    /// The best search time is without end if a search is quicker than the custodian, else zero.
    pub fn bang_bang(self, occupancy: f64) -> f64 {
        if occupancy * self.custodian > self.step {
            f64::INFINITY
        } else {
            0.0
        }
    }

    /// An object's mean delay when a stateful search may last `time`.
    pub fn delay(self, occupancy: f64, time: f64) -> f64 {
        let finding_rate = occupancy / self.step;
        if finding_rate <= 0.0 {
            return time + self.custodian;
        }
        let found = -(-finding_rate * time).exp_m1();
        (1.0 - occupancy) * (found / finding_rate + (1.0 - found) * self.custodian)
    }
}

/// The time up to `longest` with the least `delay`, for where no bang-bang rule holds: small
/// domains, several tiers, or a custodian that slows under load.
pub fn best_search_time(longest: f64, delay: impl Fn(f64) -> f64) -> f64 {
    const POINTS: u32 = 200;
    let (mut low, mut high, mut best) = (0.0, longest, 0.0);
    for _ in 0..4 {
        let gap = (high - low) / f64::from(POINTS);
        let times = (0..=POINTS).map(|point| low + gap * f64::from(point));
        let least = times
            .map(|time| (delay(time), time))
            .min_by(|a, b| a.0.total_cmp(&b.0));
        best = least.map_or(best, |(_, time)| time);
        (low, high) = ((best - gap).max(0.0), (best + gap).min(longest));
    }
    best
}
