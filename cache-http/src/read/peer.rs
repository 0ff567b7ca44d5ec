//! One connection, as its requests see it.

use std::net::IpAddr;
use std::rc::Rc;

use cache_node::Snapshot;
use cache_policy::strategy::Note;

use super::activity::Activity;
use crate::counters::Counter;
use crate::http1::head::{MAX_FIELDS, MAX_MEMBER_FIELDS};
use crate::upstream::note::Purpose;
use crate::worker::Worker;

/// The longest head of a client's request.
pub(super) const MAX_HEAD_BYTES: usize = 32 << 10;

/// Which listener a connection came to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Port {
    Http,
    Https,
    Members,
}

pub(super) struct Peer {
    pub(super) worker: Rc<Worker>,
    pub(super) port: Port,
    pub(super) address: IpAddr,
    pub(super) activity: Rc<Activity>,
}

impl Port {
    /// Why this address may not use the port, if it may not.
    #[inline]
    pub(super) fn refusal(self, address: IpAddr, snapshot: &Snapshot) -> Option<Counter> {
        match self {
            Self::Members => (!snapshot.members.has_ip(address)).then_some(Counter::NotAMember),
            _ => (!snapshot.members.allows(address)).then_some(Counter::NotAllowed),
        }
    }
}

impl Peer {
    /// Its address, unless it is a member.
    pub(super) fn client(&self) -> Option<IpAddr> {
        (self.port != Port::Members).then_some(self.address)
    }

    /// Why it may no longer ask, if the cluster file has changed so.
    #[inline]
    pub(super) fn refusal(&self) -> Option<Counter> {
        (self.worker).strategy(|_, snapshot| self.port.refusal(self.address, snapshot))
    }

    /// What a request is for, and whether its client used TLS. Only a member has a say in that.
    #[inline]
    pub(super) fn purpose(&self, field: Option<&[u8]>) -> Option<(Purpose, bool)> {
        match self.port {
            Port::Members => Purpose::read(field?),
            port => Some((Purpose::Get(Note::default()), port == Port::Https)),
        }
    }

    /// The most bytes and fields in a head. A member has added to what its client sent.
    #[inline]
    pub(super) fn head_limits(&self) -> (usize, usize) {
        match self.port {
            Port::Members => (2 * MAX_HEAD_BYTES, MAX_MEMBER_FIELDS),
            _ => (MAX_HEAD_BYTES, MAX_FIELDS),
        }
    }

    pub(super) fn count_request(&self) {
        self.worker.count(match self.port {
            Port::Members => Counter::MemberRequests,
            Port::Http | Port::Https => Counter::Requests,
        });
    }
}
