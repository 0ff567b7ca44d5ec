//! Keeps a fetch that began before a removal of its URL from storing anything.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;

/// The URLs that are being fetched, by key. It has no more entries than there are fetches.
#[derive(Clone, Default)]
pub(crate) struct Tickets(Arc<Mutex<HashMap<Arc<[u8]>, Fetched>>>);

#[derive(Default)]
struct Fetched {
    tickets: usize,
    removals: u64,
}

/// The right to store what one fetch brings. A removal of the URL voids it.
pub(crate) struct Ticket {
    table: Tickets,
    url_key: Arc<[u8]>,
    /// The same for two tickets of one URL, unless a removal came between them.
    pub(crate) epoch: u64,
}

impl Tickets {
    pub(crate) fn issue(&self, url_key: &[u8]) -> Ticket {
        let url_key = Arc::<[u8]>::from(url_key);
        let mut table = self.0.lock();
        let url = table.entry(url_key.clone()).or_default();
        url.tickets += 1;
        Ticket {
            table: self.clone(),
            url_key,
            epoch: url.removals,
        }
    }

    /// Voids the tickets of a URL, or of all that start with it. This must precede the removal.
    pub(crate) fn void(&self, url_key: &[u8], as_prefix: bool) {
        let mut table = self.0.lock();
        if as_prefix {
            let covered = table.iter_mut().filter(|(key, _)| key.starts_with(url_key));
            covered.for_each(|(_, url)| url.removals += 1);
        } else if let Some(url) = table.get_mut(url_key) {
            url.removals += 1;
        }
    }
}

impl Ticket {
    pub(crate) fn is_valid(&self) -> bool {
        self.table.0.lock()[&self.url_key].removals == self.epoch
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        let mut table = self.table.0.lock();
        if let Some(url) = table.get_mut(&self.url_key) {
            url.tickets -= 1;
            if url.tickets == 0 {
                table.remove(&self.url_key);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::{Ticket, Tickets};

    #[test]
    fn a_ticket_is_void_exactly_after_a_removal_of_its_url_and_leaves_nothing_behind() {
        let (tickets, mut random) = (Tickets::default(), fastrand::Rng::with_seed(1));
        let mut held: Vec<(Ticket, &[u8], bool)> = Vec::new();
        for _ in 0..10_000 {
            let key = random.choice(["a", "ab", "abc", "b"]).unwrap().as_bytes();
            let some = random.choice(0..held.len());
            match (random.u8(..6), some) {
                (0 | 1, _) if held.len() < 8 => held.push((tickets.issue(key), key, true)),
                (2 | 3, Some(at)) => drop(held.swap_remove(at)),
                _ => {
                    let as_prefix = random.bool();
                    tickets.void(key, as_prefix);
                    for (_, own, is_valid) in &mut held {
                        *is_valid &= !(*own == key || (as_prefix && own.starts_with(key)));
                    }
                }
            }
            for (ticket, _, is_valid) in &held {
                assert_eq!(ticket.is_valid(), *is_valid);
            }
            let urls: HashSet<_> = held.iter().map(|(_, key, _)| key).collect();
            assert_eq!(tickets.0.lock().len(), urls.len());
        }
    }
}
