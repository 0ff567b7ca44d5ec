//! The names of objects and members, as a live cluster knows them.

use rustc_hash::FxHashSet;
use xxhash_rust::xxh64::xxh64;

use crate::topology::Topology;

/// What a cluster file allows, less room for a prefix and a number.
const MOST_NAME_BYTES: usize = 54;

/// For each place on the map, the name of a node there: its own, as far as a cluster file allows.
pub fn of_nodes(topology: &Topology) -> Vec<String> {
    let mut taken = FxHashSet::default();
    let name = |place: &crate::topology::Node| {
        let words = place
            .name
            .split(|c: char| !c.is_ascii_alphanumeric() && !"_.".contains(c));
        let joined = words
            .filter(|word| !word.is_empty())
            .collect::<Vec<_>>()
            .join("-");
        let plain = joined.trim_start_matches(['-', '_', '.']);
        let stem = if plain.is_empty() {
            "site"
        } else {
            &plain[..plain.len().min(MOST_NAME_BYTES)]
        };
        let (mut name, mut number) = (stem.to_owned(), 1);
        // Logs name places in any letter case.
        let both = |name: &str| {
            [
                name.to_ascii_lowercase(),
                of_router(name).to_ascii_lowercase(),
            ]
        };
        while both(&name).iter().any(|name| taken.contains(name)) {
            number += 1;
            name = format!("{stem}-{number}");
        }
        taken.extend(both(&name));
        name
    };
    topology.nodes.iter().map(name).collect()
}

/// The name of the router beside a node.
pub fn of_router(node: &str) -> String {
    format!("r-{node}")
}

/// The name of an object of a synthetic catalogue.
pub(crate) fn numbered(key: u64) -> String {
    format!("/content/{key}")
}

/// The hash of [`numbered`], without building it.
#[inline]
pub(crate) fn numbered_hash(mut key: u64) -> u64 {
    const PREFIX: &[u8; 10] = b"\x08\x07content\x08";
    let digits = key.max(1).ilog10() as usize + 1;
    let mut bytes = [0; PREFIX.len() + 21];
    bytes[..PREFIX.len()].copy_from_slice(PREFIX);
    bytes[PREFIX.len()] = digits as u8;
    for digit in bytes[PREFIX.len() + 1..][..digits].iter_mut().rev() {
        *digit = b'0' + (key % 10) as u8;
        key /= 10;
    }
    xxh64(&bytes[..PREFIX.len() + 1 + digits], 0)
}

/// The hash of a name in a log. A path is taken for an NDN name, unless that would lose a slash
/// that tells two web objects apart.
pub(crate) fn hash(name: &str) -> u64 {
    let is_ndn = name.starts_with("ndn:")
        || name.starts_with('/') && !name.ends_with('/') && !name.contains("//");
    let steering = is_ndn.then(|| cluster::steering_hash(name, 0).ok());
    steering
        .flatten()
        .unwrap_or_else(|| xxh64(name.as_bytes(), 0))
}

#[cfg(test)]
mod tests {
    #[test]
    fn hashes_are_those_of_a_live_cluster() {
        for key in [0, 9, 10, 123_456, u64::MAX] {
            let live = cluster::steering_hash(&super::numbered(key), 0);
            assert_eq!(Ok(super::numbered_hash(key)), live);
        }
        for name in ["/video/seg=3", "http://a.test/x?y"] {
            assert_eq!(Ok(super::hash(name)), cluster::steering_hash(name, 0));
        }
        assert_ne!(super::hash("/docs"), super::hash("/docs/"));
    }
}
