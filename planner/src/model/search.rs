//! Reinforced counters, and random walks through tiers of domains, for one object.
//!
//! Times may be in any one unit, and rates are per that unit.

/// A counter that each request raises and that falls at random times.
#[derive(Clone, Copy, Debug)]
pub struct Counter {
    /// The rate of its decrements.
    pub decay: f64,
    /// The object is kept while the counter is above this.
    pub threshold: u16,
}

impl Counter {
    /// The counter that keeps an object asked for at `rate` for the share `occupancy` of the time.
    pub fn for_occupancy(rate: f64, occupancy: f64, threshold: u16) -> Self {
        let decay = rate / occupancy.powf(1.0 / (f64::from(threshold) + 1.0));
        Self { decay, threshold }
    }

    /// The share of the time that an object asked for at `rate` is kept.
    pub fn occupancy(self, rate: f64) -> f64 {
        (rate / self.decay)
            .min(1.0)
            .powi(i32::from(self.threshold) + 1)
    }

    /// The rate at which it is written to the store.
    pub fn insertion_rate(self, rate: f64) -> f64 {
        self.occupancy(rate) * (self.decay - rate).max(0.0)
    }
}

/// A walk among fully joined caches, whose steps take exponential times.
#[derive(Clone, Copy, Debug)]
pub struct Search {
    /// The caches of the domain.
    pub caches: u32,
    /// The mean time of a step.
    pub step: f64,
    /// Whether it never visits a cache twice, and so ends once it has seen all.
    pub stateful: bool,
}

impl Search {
    /// The chance of not finding within `time` an object that each cache has with chance `occupancy`.
    pub fn failure(self, occupancy: f64, time: f64) -> f64 {
        let (absent, others) = (1.0 - occupancy, f64::from(self.caches - 1));
        if self.caches == 1 {
            absent
        } else if self.stateful {
            absent - occupancy * self.stateful_steps(occupancy, time)
        } else {
            let unvisited = (-time / self.step / others).exp();
            absent * (absent + occupancy * unvisited).powf(others)
        }
        .max(0.0)
    }

    /// The mean time spent searching, when at most `time` is allowed.
    pub fn delay(self, occupancy: f64, time: f64) -> f64 {
        let (absent, others) = (1.0 - occupancy, f64::from(self.caches - 1));
        if self.caches == 1 || absent <= 0.0 {
            return 0.0;
        }
        if self.stateful {
            return self.step * self.stateful_steps(occupancy, time);
        }
        // Given the number of copies, which is binomial, the time to meet one is exponential.
        let mut log_chance = others * absent.ln();
        let mut delay = log_chance.exp() * time;
        for copies in (1..self.caches).map(f64::from) {
            log_chance += ((others - copies + 1.0) / copies * occupancy / absent).ln();
            let rate = copies / others / self.step;
            delay += log_chance.exp() * -(-rate * time).exp_m1() / rate;
        }
        absent * delay
    }

    /// The mean number of steps that a stateful walk completes. Each finds the object with chance
    /// `occupancy`, and takes `step` on average.
    fn stateful_steps(self, occupancy: f64, time: f64) -> f64 {
        let mean = (time / self.step).min(f64::MAX);
        let (mut log_poisson, mut has_time) = (-mean, 1.0_f64);
        let (mut needed, mut steps) = (1.0, 0.0);
        for step in (1..self.caches).map(f64::from) {
            has_time = (has_time - log_poisson.exp()).max(0.0);
            needed *= 1.0 - occupancy;
            steps += needed * has_time;
            log_poisson += (mean / step).ln();
        }
        steps
    }
}

/// One tier, as a request for the object finds it.
#[derive(Clone, Copy, Debug)]
pub struct Domain {
    /// How it is searched.
    pub search: Search,
    /// For how long at most.
    pub time: f64,
    /// The chance that each of its caches has the object.
    pub occupancy: f64,
}

/// What becomes of the requests for an object on their way up through the tiers.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Journey {
    /// The rate at which clients ask.
    pub rate: f64,
    /// The share of requests that pass every tier so far.
    pub failure: f64,
    /// The mean time spent searching them.
    pub search_delay: f64,
}

impl Journey {
    /// Requests at `rate`, below the first tier.
    pub fn new(rate: f64) -> Self {
        Self {
            rate,
            failure: 1.0,
            search_delay: 0.0,
        }
    }

    /// The same requests after one more tier.
    #[must_use]
    pub fn through(self, domain: Domain) -> Self {
        let Domain {
            search,
            time,
            occupancy,
        } = domain;
        Self {
            failure: self.failure * search.failure(occupancy, time),
            search_delay: self.search_delay + self.failure * search.delay(occupancy, time),
            ..self
        }
    }

    /// The rate that leaves the last tier, for the next one or for the custodian.
    pub fn load(self) -> f64 {
        self.rate * self.failure
    }

    /// The whole mean delay, if the custodian comes next and takes `custodian` to answer.
    pub fn delay(self, custodian: f64) -> f64 {
        self.search_delay + self.failure * custodian
    }
}
