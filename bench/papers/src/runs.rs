//! Sweeps of `hashroute sim`, given as its flags.

use std::path::PathBuf;

use anyhow::{Context, Result};
use output::{display, notice};
use serde_json::Value;

/// The folder of the papers' maps.
pub(crate) struct Maps(pub(crate) PathBuf);

impl Maps {
    /// The file, or else a generated map with as many routers.
    pub(crate) fn find(&self, file: &str, routers: usize) -> String {
        let path = self.0.join(file);
        if path.is_file() {
            return path.display().to_string();
        }
        let generated = format!("random:{routers}");
        notice(&format!("--maps lacks {file}, so {generated} stands in"));
        generated
    }
}

pub(crate) struct Runs(Vec<Value>);

impl Runs {
    pub(crate) fn new(map: &str, flags: &str) -> Result<Self> {
        let words = ["sim", "--topology", map].into_iter();
        bench_kit::rows_of(words.chain(flags.split_whitespace())).map(Self)
    }

    /// The first run that has all the values in `settings`, such as `strategy=lce alpha=0.7`.
    fn run(&self, settings: &str) -> Result<&Value> {
        let pairs = settings.split(' ').filter_map(|pair| pair.split_once('='));
        let has_all = |row: &&Value| {
            let has = |(name, value)| row.get(name).is_some_and(|own| display(own) == value);
            pairs.clone().all(has)
        };
        let found = self.0.iter().find(has_all);
        found.with_context(|| format!("no run has {settings}"))
    }

    pub(crate) fn figure(&self, settings: &str, name: &str) -> Result<f64> {
        let value = self.run(settings)?.get(name);
        let number = value.and_then(Value::as_f64);
        number.with_context(|| format!("no figure is called {name}"))
    }

    /// The share of requests answered beyond the first tier.
    pub(crate) fn upper_tiers(&self, settings: &str) -> Result<f64> {
        let tiers = self.run(settings)?.get("hit_ratio_by_tier");
        let tiers = tiers.and_then(|tiers| tiers.as_array());
        let shares = tiers.context("the tiers are missing")?.iter().skip(1);
        Ok(shares.filter_map(Value::as_f64).sum())
    }
}
