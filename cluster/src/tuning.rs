//! The `[tuning]` table: the strategy's settings.

use cache_policy::strategy::Params;
use serde::{Deserialize, Serialize};

use crate::Config;

/// Declares the table with the same names, and defaults, as the strategy's own settings.
macro_rules! tuning {
    ($($key:ident: $type:ty,)*) => {
        /// The `[tuning]` table.
        #[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
        #[serde(deny_unknown_fields, default)]
        pub struct Tuning {
            $(#[doc = concat!("See [`Params::", stringify!($key), "`].")] pub $key: $type,)*
        }

        impl From<&Params> for Tuning {
            fn from(params: &Params) -> Self {
                Self { $($key: params.$key,)* }
            }
        }

        impl Config {
            /// The settings to build the strategy with.
            pub fn params(&self) -> Params {
                Params { policy: self.policy, seed: self.seed, $($key: self.tuning.$key,)* }
            }
        }
    };
}

tuning! {
    local_fraction: f64,
    ask_each_cluster: bool,
    copy_probability: f64,
    storage_cost: f64,
    guard: f64,
    tracked_keys: usize,
    search_time: f64,
    stateful: bool,
    counter_threshold: u16,
    counter_decay: f64,
    climb: bool,
    share_copies: bool,
}

impl Default for Tuning {
    fn default() -> Self {
        Self::from(&Params::default())
    }
}
