//! What a strategy may see and do. The simulator and the live node each implement both traits.

use super::Note;

/// A member's number, on which the whole cluster agrees.
pub type Member = u16;

/// The cluster as one member sees it. The defaults describe a member that stands alone.
///
/// Members named in a [`Note`] come from the network: answer for unknown ones without a panic.
pub trait View {
    /// This member.
    fn me(&self) -> Member;

    /// Hash-routing: the home of `key` in this member's cluster.
    fn home(&self, _key: u64) -> Member {
        self.me()
    }

    /// Hash-routing: the home of `key` in the next cluster toward its origin, if there is one.
    fn next_cluster_home(&self, _key: u64) -> Option<Member> {
        None
    }

    /// Asymmetric and multicast: the member that fetches `key` from its origin.
    fn egress(&self, _key: u64) -> Member {
        self.me()
    }

    /// Asymmetric: whether `home` lies on the way from this member to `ingress`, ends included.
    fn on_way(&self, home: Member, ingress: Member) -> bool {
        home == self.me() || home == ingress
    }

    /// Tiers: the next cache toward the origin of `key` and outside this member's domain.
    fn upstream(&self, _key: u64) -> Option<Member> {
        None
    }

    /// CL4M: this member's betweenness centrality, in any unit.
    fn betweenness(&self) -> f32 {
        0.0
    }

    /// Static: whether the placement puts `key` here.
    fn placed(&self, _key: u64) -> bool {
        false
    }

    /// MC³: the cost of carrying an object here from a member, or from its origin (`None`).
    fn transport_cost(&self, _key: u64, _from: Option<Member>) -> f32 {
        1.0
    }

    /// Random walk: the members of this member's domain in ascending order, itself included.
    fn domain(&self) -> &[Member] {
        &[]
    }

    /// Random walk: settings for one object that replace those of [`Params`](super::Params).
    fn tuning(&self, _key: u64) -> Option<Tuning> {
        None
    }

    /// BIG: how much of this member's store belongs to the virtual cache of `edge`.
    fn allotment(&self, _edge: Member) -> u64 {
        0
    }

    /// BIG: the size of this member's own virtual cache, summed over all tiers.
    fn virtual_capacity(&self) -> u64 {
        self.allotment(self.me())
    }
}

/// The clock, randomness and side actions of one member. Actions take effect in the order given.
pub trait Host: View {
    /// Seconds on this member's monotonic clock, from zero up. Members need not agree.
    fn now(&self) -> f64;

    /// A uniform number in `[0, 1)`.
    fn random(&mut self) -> f64;

    /// Random walk: the seconds that a step to `to` takes, or `None` if that is more than `left`.
    fn step_time(&mut self, to: Member, left: f64) -> Option<f64>;

    /// Removes an object from the store, if it is there. No call of `gone` need follow.
    fn evict(&mut self, key: u64);

    /// Sends an object to a member's [`Strategy::transfer`](super::Strategy::transfer), with no
    /// answer awaited. It is either the object of the present event or one in the store, which the
    /// next action may evict. The message may be lost.
    fn send(&mut self, why: Transfer, to: Member, key: u64, note: Note);

    /// Asks for [`Strategy::timer`](super::Strategy::timer) at `time`, in place of any earlier wish.
    fn wake_at(&mut self, time: f64);
}

/// Why an object is sent to a member that did not ask for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transfer {
    /// Its home gets a copy of an answer.
    Copy,
    /// It moves one tier toward the origin.
    Demotion,
}

/// The random-walk settings of one object.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Tuning {
    /// Seconds of search in each domain.
    pub search_time: f64,
    /// Decrements of its counter, per second.
    pub counter_decay: f64,
}
