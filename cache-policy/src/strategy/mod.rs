//! How the members of a cluster cooperate: where a request goes, and who keeps a copy.
//!
//! Each member owns one [`Strategy`] and tells it what happens. The strategy does no I/O. It sees
//! the cluster through a [`View`], and reaches the clock, randomness and its side actions through
//! a [`Host`]. What it must remember of a request travels with that request, in a [`Note`].
//!
//! # The life of a request at one member
//!
//! 1. Call [`Strategy::request`] with the note that came with it, or `Note::default()` for a client.
//! 2. On [`Step::Lookup`], look in the store. On a hit, answer with the note from
//!    [`Strategy::hit`]. On a miss, [`Strategy::miss`] gives the [`Next`] stop.
//! 3. For [`Next::Member`] and [`Next::Origin`], keep the note and wait. When the object arrives,
//!    [`Strategy::data`] says whether to store it, and gives the note to answer with.
//!    For [`Next::Delegate`], send the request on and forget it.
//!
//! Requests for one object may share a fetch only if their [`Next`] is equal: a random walk can
//! come back to a member that waits for that very walk. Call [`Strategy::data`] once for each.

mod big;
mod hashed;
mod host;
mod kind;
mod mc3;
mod note;
mod offer;
mod on_path;
#[cfg(test)]
mod tests;
mod timers;
mod walk;

pub use host::{Host, Member, Transfer, Tuning, View};
pub use kind::{Params, ParamsError, StrategyKind, UnknownStrategy};
pub use note::Note;
pub use offer::{Offer, OfferKind};

/// Members that a request may pass before it is sent straight to the origin.
pub const MAX_HOPS: u16 = 1024;

/// What a member does with a request that has just arrived.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    /// Look in the store, then call [`Strategy::hit`] or [`Strategy::miss`].
    Lookup,
    /// Pass it on without looking.
    Pass(Next),
}

/// Where a request goes next. Never the member that it is at.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Next {
    /// Ask this member and wait for its answer.
    Member(Member),
    /// Fetch from the origin.
    Origin,
    /// Give the request to this member, which answers whoever asked here, client or member.
    Delegate(Member),
}

/// What a member does with an object that it asked for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Delivery {
    /// Whether to store it. If the store refuses, call [`Strategy::gone`].
    pub store: bool,
    /// The note to send with the answer.
    pub note: Note,
}

/// One member's part in a cooperation strategy.
#[derive(Debug)]
pub struct Strategy(State);

#[derive(Debug)]
enum State {
    Hashed(hashed::Hashed),
    OnPath(on_path::OnPath),
    Mc3(Box<mc3::Mc3>),
    Walk(Box<walk::Walk>),
    Big(Box<big::Big>),
}

impl Strategy {
    /// The strategy of a member whose store holds `capacity`, in the unit of the objects' sizes.
    /// `params` should have passed [`Params::check`].
    pub fn new(kind: StrategyKind, params: &Params, capacity: u64) -> Self {
        use StrategyKind as Kind;
        Self(match kind {
            Kind::Symmetric | Kind::Asymmetric | Kind::Multicast => {
                State::Hashed(hashed::Hashed::new(kind, params, capacity))
            }
            Kind::Mc3 => State::Mc3(Box::new(mc3::Mc3::new(params, capacity))),
            Kind::RandomWalk => State::Walk(Box::new(walk::Walk::new(params))),
            Kind::Big => State::Big(Box::new(big::Big::new(params, capacity))),
            _ => State::OnPath(on_path::OnPath::new(kind, params, capacity)),
        })
    }

    /// Whether it remembers nothing between calls, so that each thread can have its own. True of
    /// all but `mc3`, `random-walk`, `big` and hash-routing with a local fraction.
    ///
    /// The others choose what is evicted, so their store should admit whatever it is given, as LRU does.
    pub fn is_stateless(&self) -> bool {
        match &self.0 {
            State::Hashed(hashed) => hashed.is_stateless(),
            State::OnPath(_) => true,
            State::Mc3(_) | State::Walk(_) | State::Big(_) => false,
        }
    }

    /// A request has arrived.
    #[inline]
    pub fn request(&mut self, host: &mut impl Host, key: u64, note: &mut Note) -> Step {
        note.arrive(host.me());
        if note.hops > MAX_HOPS {
            return Step::Pass(Next::Origin);
        }
        match &mut self.0 {
            State::Hashed(hashed) => hashed.request(host, key, note),
            State::OnPath(on_path) => on_path.request(host, key),
            State::Mc3(mc3) => mc3.request(host, key),
            State::Walk(walk) => walk.request(host, key, *note),
            State::Big(big) => big.request(host, key, note),
        }
    }

    /// The store had the object. Returns the note to send with it.
    #[inline]
    pub fn hit(&mut self, host: &mut impl Host, key: u64, size: u64, note: Note) -> Note {
        match &mut self.0 {
            State::Hashed(hashed) => hashed.hit(host, key, size, note),
            State::OnPath(on_path) => on_path.hit(note),
            State::Mc3(mc3) => mc3.hit(host, key, size),
            State::Walk(_) => Note::default(),
            State::Big(big) => big.hit(host, key, size, note),
        }
    }

    /// The store did not have the object. `note` goes on with the request.
    #[inline]
    pub fn miss(&mut self, host: &mut impl Host, key: u64, note: &mut Note) -> Next {
        match &mut self.0 {
            State::Hashed(hashed) => hashed.miss(host, key, note),
            State::OnPath(on_path) => on_path.miss(host, key, note),
            State::Mc3(_) => mc3::miss(host, key, note),
            State::Walk(walk) => walk.miss(host, key, note),
            State::Big(big) => big.miss(host, key, note),
        }
    }

    /// The object has arrived. `asked` is the request's note as it left this member, and `reply`
    /// the note that came with the object, or `None` if it came from the origin.
    #[inline]
    pub fn data(
        &mut self,
        host: &mut impl Host,
        key: u64,
        size: u64,
        asked: Note,
        reply: Option<Note>,
    ) -> Delivery {
        match &mut self.0 {
            State::Hashed(hashed) => hashed.data(host, key, size, asked),
            State::OnPath(on_path) => on_path.data(host, key, asked, reply),
            State::Mc3(mc3) => mc3.data(host, key, size, asked, reply),
            State::Walk(walk) => walk.data(host, key, asked),
            State::Big(big) => big.data(host, key, size, asked, reply),
        }
    }

    /// Another member's [`Host::send`] has arrived. Returns whether to store the object.
    pub fn transfer(&mut self, host: &mut impl Host, key: u64, size: u64, mut note: Note) -> bool {
        note.arrive(host.me());
        match &mut self.0 {
            _ if note.hops > MAX_HOPS => false,
            State::Hashed(hashed) => hashed.keep_at_home(host, key, size),
            State::Big(big) => big.demoted(host, key, size, note),
            State::OnPath(_) | State::Mc3(_) | State::Walk(_) => false,
        }
    }

    /// The time given to [`Host::wake_at`] has come. An early or repeated call is harmless.
    pub fn timer(&mut self, host: &mut impl Host) {
        match &mut self.0 {
            State::Mc3(mc3) => mc3.timer(host),
            State::Walk(walk) => walk.timer(host),
            State::Hashed(_) | State::OnPath(_) | State::Big(_) => {}
        }
    }

    /// The store holds an object that the strategy did not put there, as after a restart.
    pub fn found(&mut self, host: &mut impl Host, key: u64, size: u64) {
        match &mut self.0 {
            State::Hashed(hashed) => hashed.found(host, key, size),
            State::OnPath(_) => {}
            State::Mc3(mc3) => mc3.found(host, key, size),
            State::Walk(walk) => walk.found(host, key),
            State::Big(big) => big.found(host, key, size),
        }
    }

    /// The store has lost an object: it was purged, expired, refused or pushed out.
    #[inline]
    pub fn gone(&mut self, key: u64) {
        match &mut self.0 {
            State::Hashed(hashed) => hashed.gone(key),
            State::OnPath(_) | State::Walk(_) => {}
            State::Mc3(mc3) => mc3.gone(key),
            State::Big(big) => big.gone(key),
        }
    }
}

/// The next cache toward the origin, or else the origin.
fn toward_origin(view: &impl View, key: u64) -> Next {
    match view.upstream(key) {
        Some(member) if member != view.me() => Next::Member(member),
        _ => Next::Origin,
    }
}
