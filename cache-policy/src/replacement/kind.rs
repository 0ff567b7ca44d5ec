//! The policies by name.

use std::fmt;
use std::str::FromStr;

/// A replacement policy.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum PolicyKind {
    /// Evicts the entry requested longest ago.
    Lru,
    /// Evicts the entry inserted longest ago.
    Fifo,
    /// Evicts an entry chosen uniformly.
    Random,
    /// Evicts the entry with the fewest requests since it was inserted.
    Lfu,
    /// Counts requests for absent keys too, and keeps the keys with the most.
    PerfectLfu,
    /// Once full, admits a key on its second request in a period, and evicts the entry with the
    /// fewest requests in that period.
    KHit,
    /// Inserts at the bottom of a stack, lifts an entry one place a hit, and evicts the bottom.
    Climb,
    /// Tries new entries in a small queue, and moves those requested again to a main one.
    #[default]
    S3Fifo,
}

impl PolicyKind {
    /// Every policy.
    pub const ALL: [Self; 8] = [
        Self::Lru,
        Self::Fifo,
        Self::Random,
        Self::Lfu,
        Self::PerfectLfu,
        Self::KHit,
        Self::Climb,
        Self::S3Fifo,
    ];

    /// The name used in flags and settings.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Lru => "lru",
            Self::Fifo => "fifo",
            Self::Random => "random",
            Self::Lfu => "lfu",
            Self::PerfectLfu => "perfect-lfu",
            Self::KHit => "k-hit",
            Self::Climb => "climb",
            Self::S3Fifo => "s3-fifo",
        }
    }
}

impl fmt::Display for PolicyKind {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(self.name())
    }
}

impl FromStr for PolicyKind {
    type Err = UnknownPolicy;

    /// Letter case, hyphens and underscores do not matter.
    fn from_str(text: &str) -> Result<Self, UnknownPolicy> {
        let plain = |name: &str| name.trim().replace(['-', '_'], "").to_ascii_lowercase();
        Self::ALL
            .into_iter()
            .find(|kind| plain(kind.name()) == plain(text))
            .ok_or_else(|| UnknownPolicy(text.to_owned()))
    }
}

/// A name that is no policy's.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct UnknownPolicy(String);

impl fmt::Display for UnknownPolicy {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let names = PolicyKind::ALL.map(PolicyKind::name).join(", ");
        write!(formatter, "unknown policy {:?}: use one of {names}", self.0)
    }
}

impl std::error::Error for UnknownPolicy {}
