//! Copies of the long bodies in most demand, which the kernel sends without copying them again.
//!
//! The store's own pages cannot be sent like that: it writes over them in place, and a socket may
//! refer to a page for as long as its client likes. These are written once, and only ever freed.
//! They are nameless temporary files, whose large folios send faster than the pages of a memfd.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, Write};
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;

/// Demand is counted over this time.
pub(crate) const PERIOD: Duration = Duration::from_secs(10);
/// The hits in one period that earn a body its place, and keep it.
const HITS_TO_STAY: u32 = 4;
/// Every so many hits read the store's slices all the same, so that its policy keeps them.
const HITS_PER_STORE_READ: u32 = 64;
const MAX_BYTES: u64 = 128 << 20;
const MAX_BODY_BYTES: u64 = 8 << 20;
/// Each takes a descriptor.
const MAX_BODIES: usize = 128;
const MAX_COUNTED: usize = 4096;

pub(crate) struct HotFiles {
    room: u64,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// By the body's id, which no other version has.
    bodies: HashMap<u64, Body>,
    /// Every copy and its length, including those that only a slow client still holds.
    copies: Vec<(Weak<()>, u64)>,
}

#[derive(Default)]
struct Body {
    hits: u32,
    copy: Option<Arc<HotFile>>,
}

/// Room for a copy, which is taken for as long as this lives.
pub(crate) struct Place(Arc<()>);

pub(crate) struct HotFile {
    pub(crate) file: File,
    _place: Place,
}

/// What there is for a hit.
pub(crate) enum Offer {
    Copy(Arc<HotFile>),
    /// For [`HotFiles::copy_in`].
    Place(Place),
    Nothing,
}

impl HotFiles {
    /// For a node with a store of `capacity`.
    pub(crate) fn new(capacity: u64) -> Self {
        Self {
            room: MAX_BYTES.min(capacity / 2),
            state: Mutex::default(),
        }
    }

    /// Counts a hit on the whole of a body.
    pub(crate) fn hit(&self, id: u64, len: u64) -> Offer {
        let State { bodies, copies } = &mut *self.state.lock();
        if len > MAX_BODY_BYTES || (bodies.len() >= MAX_COUNTED && !bodies.contains_key(&id)) {
            return Offer::Nothing;
        }
        let body = bodies.entry(id).or_default();
        body.hits += 1;
        let has_room = || {
            copies.len() < MAX_BODIES
                && copies.iter().map(|copy| copy.1).sum::<u64>() + len <= self.room
        };
        match &body.copy {
            Some(copy) if !body.hits.is_multiple_of(HITS_PER_STORE_READ) => {
                Offer::Copy(copy.clone())
            }
            None if body.hits == HITS_TO_STAY && has_room() => {
                let place = Place(Arc::new(()));
                copies.push((Arc::downgrade(&place.0), len));
                Offer::Place(place)
            }
            _ => Offer::Nothing,
        }
    }

    /// Copies a whole body to the place that was offered for it.
    pub(crate) async fn copy_in(
        &self,
        id: u64,
        place: Place,
        whole: Vec<u8>,
    ) -> io::Result<Arc<HotFile>> {
        let write = move || {
            let mut file = tempfile::tempfile()?;
            // In one write, since that sets the size of the folios.
            file.write_all(&whole).map(|()| file)
        };
        let file = tokio::task::spawn_blocking(write).await??;
        let copy = Arc::new(HotFile {
            file,
            _place: place,
        });
        self.state.lock().bodies.entry(id).or_default().copy = Some(copy.clone());
        Ok(copy)
    }

    /// Ends a period, and frees the copies that were little asked for in it.
    pub(crate) fn age(&self) {
        let mut state = self.state.lock();
        let stays =
            |body: &mut Body| std::mem::take(&mut body.hits) >= HITS_TO_STAY && body.copy.is_some();
        let gone: Vec<_> = state.bodies.extract_if(|_, body| !stays(body)).collect();
        // Freeing pages takes a while.
        parking_lot::MutexGuard::unlocked(&mut state, || drop(gone));
        state.copies.retain(|copy| copy.0.strong_count() > 0);
    }
}

#[cfg(test)]
mod tests {
    use super::{HITS_TO_STAY, HotFiles, Offer};

    #[test]
    fn a_copy_takes_room_for_as_long_as_anybody_holds_it() {
        let files = HotFiles::new(2000);
        let place_for = |id| {
            (0..HITS_TO_STAY).find_map(|_| match files.hit(id, 600) {
                Offer::Place(place) => Some(place),
                _ => None,
            })
        };
        let held = place_for(1).unwrap();
        files.age();
        assert!(place_for(2).is_none());
        drop(held);
        files.age();
        assert!(place_for(2).is_some());
    }
}
