//! Sharing a budget of space among the caches.

use std::str::FromStr;

use anyhow::{Result, ensure};
use bytesize::ByteSize;
use output::notice;

use crate::cli::sim::Size;
use crate::flags::fraction;
use crate::plan::deployment::MOST_MEMBERS;
use crate::plan::stores::{SMALLEST_STORE, Stores};
use crate::workload::Workload;

/// The space of all caches together.
#[derive(Clone, Copy, Debug)]
pub(super) enum Budget {
    /// Bytes are those of the stores, overhead included. Units are what they hold.
    Size(Size),
    /// A share of the catalogue.
    Share(f64),
}

impl FromStr for Budget {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let budget = if text.trim().ends_with('%') {
            fraction(text).map(Self::Share)
        } else {
            text.parse().map(Self::Size)
        };
        budget.map_err(|_| "expected a size such as 2TiB, a number of objects, or a share of the catalogue such as 10%".to_owned())
    }
}

/// A budget in equal parts.
pub(super) struct Parts {
    pub(super) caches: usize,
    /// What each holds, in the workload's units.
    pub(super) capacity: u64,
    pub(super) store_bytes: u64,
}

impl Budget {
    /// Makes `wanted` caches, or else as many as the sites, the budget and a cluster file allow.
    pub(super) fn divide(
        self,
        wanted: Option<usize>,
        sites: usize,
        workload: &Workload,
        stores: Stores,
        object_bytes: u64,
    ) -> Result<Parts> {
        let smallest_units = stores.units_in(SMALLEST_STORE).max(1);
        let (total, smallest) = match self {
            Self::Size(Size::Bytes(bytes)) => (bytes, stores.bytes_for(1).unwrap_or(u64::MAX)),
            Self::Size(Size::Units(objects)) if workload.is_sized() => {
                (objects.saturating_mul(object_bytes), smallest_units)
            }
            Self::Size(Size::Units(objects)) => (objects, smallest_units),
            Self::Share(share) => (
                (share * workload.catalogue_size() as f64) as u64,
                smallest_units,
            ),
        };
        let affordable = (total / smallest) as usize;
        let too_small = format!(
            "a store is at least {} and holds an object",
            ByteSize(SMALLEST_STORE)
        );
        let needed = wanted.unwrap_or(1);
        ensure!(
            needed <= sites,
            "--caches is {needed}, but only {sites} routers can have one"
        );
        ensure!(
            needed <= affordable,
            "the budget pays for {affordable} caches, not {needed}: {too_small}"
        );
        let caches = wanted.unwrap_or(sites.min(affordable).min(MOST_MEMBERS));
        if wanted.is_none() && caches < sites {
            let cause = if caches == affordable {
                too_small
            } else {
                "a cluster file has no more nodes".to_owned()
            };
            notice(&format!(
                "{caches} of the {sites} routers get a cache: {cause}"
            ));
        }
        let each = total / caches as u64;
        let (capacity, store_bytes) = if let Self::Size(Size::Bytes(_)) = self {
            // Rounded down by under 0.1%, so that it reads well in the file.
            let spare_bits = each.ilog2() - 10;
            let bytes = each >> spare_bits << spare_bits;
            (stores.units_in(bytes.min(cache_store::MAX_CAPACITY)), bytes)
        } else {
            (each, stores.bytes_for(each).unwrap_or(u64::MAX))
        };
        let most = cluster::Size(cache_store::MAX_CAPACITY);
        ensure!(
            store_bytes <= most.0,
            "the budget gives each of {caches} caches over {most}, the most that a store holds"
        );
        Ok(Parts {
            caches,
            capacity: capacity.max(1),
            store_bytes,
        })
    }
}
