//! Numbers for fragments that no other node uses.
//!
//! Nodes that answer from one address would collide in the kernel's IP fragment identifiers, and in
//! link sequence numbers. So large replies are cut up by the node, with these.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use cluster::NodeId;

/// Counts this process's fragmented replies. A restart must not repeat the last values.
static SERIAL: std::sync::LazyLock<AtomicU64> =
    std::sync::LazyLock::new(|| fastrand::u64(..1 << 40).into());

/// The next IP fragment identifier of node `me` of `nodes`: they take turns through the range.
/// It is never 0, for which the kernel would choose its own.
pub(super) fn fragment_id(me: NodeId, nodes: usize, ipv4: bool) -> u32 {
    let range = if ipv4 {
        u16::MAX.into()
    } else {
        u64::from(u32::MAX)
    };
    let turn = SERIAL.fetch_add(1, Relaxed) % (range / nodes as u64);
    (turn * nodes as u64 + u64::from(me) + 1) as u32
}

/// The first of 64 link fragment sequence numbers that no other node uses.
pub(crate) fn link_sequence(me: NodeId) -> u64 {
    (u64::from(me) + 1) << 52 | (SERIAL.fetch_add(1, Relaxed) * 64) & ((1 << 52) - 1)
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::{fragment_id, link_sequence};

    #[test]
    fn no_two_nodes_use_one_identifier() {
        let (mut ip_owners, mut link_owners) = (HashMap::new(), HashMap::new());
        for me in (0..7).cycle().take(100_000) {
            let id = fragment_id(me, 7, true);
            assert!((1..=0xFFFF).contains(&id));
            assert_eq!(*ip_owners.entry(id).or_insert(me), me);
            assert_eq!(
                *link_owners.entry(link_sequence(me) >> 52).or_insert(me),
                me
            );
        }
    }
}
