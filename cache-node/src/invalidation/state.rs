//! All that a node knows of invalidations, from one journal to the next. It does no I/O.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;

use super::bans::Bans;
use super::log::{FeedId, Gap, News};
use super::replica::{CatchUp, Replica};
use super::saved::Saved;
use super::trust::Doubts;

pub(super) struct State {
    pub(super) replica: Replica,
    /// The keys of the unsafe requests that are under way.
    pub(super) intents: HashMap<u64, Vec<u8>>,
    pub(super) bans: Arc<Bans>,
    /// What was missed for good.
    lasting_doubts: Doubts,
    started_at: u64,
}

impl State {
    /// Goes on from a journal, if there is one. The news is what a crash may have undone.
    pub(super) fn recover(
        journal: Option<&[u8]>,
        max_log_bytes: usize,
        run: FeedId,
        peers: &[SocketAddr],
        now: u64,
    ) -> (Self, News) {
        let mut saved = match journal {
            Some(file) => Saved::read(file, max_log_bytes),
            None => Saved::new(max_log_bytes),
        };
        let mut news = saved.log.recover();
        // No other node may have what was lost, and it could have been anything.
        news.gap = news.gap.max(saved.is_damaged.then_some(Gap::Purges));
        let mut replica = Replica::new(saved.log, run, journal.is_none(), now);
        replica.set_peers(peers, now);
        let state = Self {
            replica,
            intents: saved.intents,
            bans: saved.bans,
            lasting_doubts: saved.doubts,
            started_at: now,
        };
        (state, news)
    }

    /// Doubts all that is stored so far, and gives what the journal must keep.
    pub(super) fn note_gap(&mut self, gap: Gap, now: u64) -> Doubts {
        self.lasting_doubts = self.lasting_doubts.with(Some(gap), now);
        self.lasting_doubts
    }

    /// Those that last, and those that end once it has caught up.
    pub(super) fn doubts(&self) -> Doubts {
        let missed = match self.replica.catch_up() {
            CatchUp::Alone => Some(Gap::Purges),
            CatchUp::Partial => Some(Gap::Changes),
            CatchUp::Complete => None,
        };
        self.lasting_doubts.with(missed, self.started_at)
    }

    pub(super) fn to_saved(&self) -> Saved {
        Saved {
            log: self.replica.log.clone(),
            doubts: self.lasting_doubts,
            intents: self.intents.clone(),
            bans: self.bans.clone(),
            is_damaged: false,
        }
    }
}
