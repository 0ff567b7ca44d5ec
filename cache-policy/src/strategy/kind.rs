//! The names of the strategies, and their settings.

use std::fmt;
use std::str::FromStr;

use crate::PolicyKind;

/// A cooperation strategy.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum StrategyKind {
    /// Hash-routing; the object returns through its home.
    #[default]
    Symmetric,
    /// Hash-routing; the object takes the shortest way, and is kept if its home is on it.
    Asymmetric,
    /// Hash-routing; the object takes the shortest way, and its home gets a copy.
    Multicast,
    /// No caching.
    None,
    /// Only the first cache is used.
    Edge,
    /// Leave a copy everywhere.
    Lce,
    /// Leave a copy one cache down.
    Lcd,
    /// Leave copies with a fixed probability.
    Lcp,
    /// Leave copies with a probability that grows toward the client.
    ProbCache,
    /// Leave a copy at the most central cache of the path.
    Cl4m,
    /// Keep what a given placement says.
    Static,
    /// Keep what saves more transport cost than it costs to store.
    Mc3,
    /// Search each domain at random, and keep what a reinforced counter says.
    RandomWalk,
    /// Treat the caches of a path as one.
    Big,
}

impl StrategyKind {
    /// Every strategy.
    pub const ALL: [Self; 14] = [
        Self::Symmetric,
        Self::Asymmetric,
        Self::Multicast,
        Self::None,
        Self::Edge,
        Self::Lce,
        Self::Lcd,
        Self::Lcp,
        Self::ProbCache,
        Self::Cl4m,
        Self::Static,
        Self::Mc3,
        Self::RandomWalk,
        Self::Big,
    ];

    /// Its name on the command line and in the cluster file.
    pub fn name(self) -> &'static str {
        match self {
            Self::Symmetric => "symmetric",
            Self::Asymmetric => "asymmetric",
            Self::Multicast => "multicast",
            Self::None => "none",
            Self::Edge => "edge",
            Self::Lce => "lce",
            Self::Lcd => "lcd",
            Self::Lcp => "lcp",
            Self::ProbCache => "probcache",
            Self::Cl4m => "cl4m",
            Self::Static => "static",
            Self::Mc3 => "mc3",
            Self::RandomWalk => "random-walk",
            Self::Big => "big",
        }
    }

    /// Whether requests go to a home found by hashing. The others start at the nearest cache.
    pub fn is_hash_routing(self) -> bool {
        matches!(self, Self::Symmetric | Self::Asymmetric | Self::Multicast)
    }

    /// Whether what it keeps depends on the time between requests, and not only on their order.
    pub fn is_timed(self) -> bool {
        matches!(self, Self::Mc3 | Self::RandomWalk)
    }
}

impl fmt::Display for StrategyKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

/// A name that no strategy has.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("no strategy is called {0:?}; choose from {names}", names = StrategyKind::ALL.map(StrategyKind::name).join(", "))]
pub struct UnknownStrategy(String);

impl FromStr for StrategyKind {
    type Err = UnknownStrategy;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let name = text.trim().replace('_', "-");
        Self::ALL
            .into_iter()
            .find(|kind| kind.name().eq_ignore_ascii_case(&name))
            .ok_or_else(|| UnknownStrategy(text.to_owned()))
    }
}

/// The settings of all strategies. Each reads only its own.
#[derive(Clone, Debug, PartialEq)]
#[expect(clippy::struct_excessive_bools, reason = "independent switches")]
pub struct Params {
    /// The replacement policy of a store split by a local fraction, and of a BIG cache.
    pub policy: PolicyKind,
    /// Seeds that policy.
    pub seed: u64,
    /// Hash-routing: the share of each store kept for what the member's own clients ask.
    pub local_fraction: f64,
    /// Hash-routing: after a miss, ask the home in each cluster on the way to the origin.
    pub ask_each_cluster: bool,
    /// LCP: the probability of leaving a copy.
    pub copy_probability: f64,
    /// MC³: the cost of storing an object for a second, in the unit of the transport cost.
    pub storage_cost: f64,
    /// MC³: how many expected gaps between requests pass before an estimate is corrected.
    pub guard: f64,
    /// The most objects in MC³'s shadow cache beside those stored, and the most reinforced counters.
    pub tracked_keys: usize,
    /// Random walk: seconds of search in each domain.
    pub search_time: f64,
    /// Random walk: never visit a member twice.
    pub stateful: bool,
    /// Random walk: an object is kept while its counter is above this.
    pub counter_threshold: u16,
    /// Random walk: decrements of each counter, per second.
    pub counter_decay: f64,
    /// BIG: run dCLIMB in place of `policy`.
    pub climb: bool,
    /// BIG: edges that share a member are served from each other's copies, and use the room saved.
    pub share_copies: bool,
}

impl Default for Params {
    fn default() -> Self {
        Self {
            policy: PolicyKind::Lru,
            seed: 0,
            local_fraction: 0.0,
            ask_each_cluster: false,
            copy_probability: 0.5,
            storage_cost: 1e-4,
            guard: 2.0,
            tracked_keys: 100_000,
            search_time: 0.01,
            stateful: false,
            counter_threshold: 0,
            counter_decay: 0.01,
            climb: false,
            share_copies: true,
        }
    }
}

/// A setting that is out of range.
#[derive(Debug, PartialEq, thiserror::Error)]
#[error("the {name} must be from {least} to {most}, not {value}")]
pub struct ParamsError {
    name: &'static str,
    value: f64,
    least: f64,
    most: f64,
}

impl Params {
    /// Refuses settings that are out of range.
    pub fn check(&self) -> Result<(), ParamsError> {
        let ranges = [
            ("local fraction", self.local_fraction, 0.0, 1.0),
            ("copy probability", self.copy_probability, 0.0, 1.0),
            ("storage cost", self.storage_cost, 0.0, 1e9),
            ("guard", self.guard, 1.1, 1e6),
            ("number of tracked keys", self.tracked_keys as f64, 1.0, 1e8),
            ("search time", self.search_time, 0.0, 1e6),
            ("counter threshold", self.counter_threshold.into(), 0.0, 1e4),
            ("counter decay", self.counter_decay, 1e-9, 1e6),
        ];
        for (name, value, least, most) in ranges {
            if !(least..=most).contains(&value) {
                return Err(ParamsError {
                    name,
                    value,
                    least,
                    most,
                });
            }
        }
        Ok(())
    }
}
