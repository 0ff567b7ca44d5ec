//! One connection, as its requests see it.

use std::cell::{Cell, OnceCell};
use std::net::{IpAddr, TcpStream};
use std::rc::Rc;

use cache_node::Snapshot;
use cache_policy::strategy::Note;
use cluster_secret::Proof;

use super::activity::Activity;
use crate::counters::Counter;
use crate::http1::head::{MAX_FIELDS, MAX_MEMBER_FIELDS};
use crate::proxied::Client;
use crate::semantics::headers::Fields;
use crate::setup::Setup;
use crate::upstream::note::{PURPOSE_FIELD, Purpose};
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

/// A new connection, its other end's address, and where it has come.
pub(crate) type Accepted = (TcpStream, IpAddr, Port);

pub(super) struct Peer {
    pub(super) worker: Rc<Worker>,
    pub(super) port: Port,
    /// The other end of the socket.
    pub(super) address: IpAddr,
    /// The same, or whom the PROXY protocol has named.
    pub(super) source: Cell<Client>,
    pub(super) activity: Rc<Activity>,
    /// What a member's connection was made under.
    pub(super) proof: OnceCell<Proof>,
}

/// Who sent one request, and what for.
#[derive(Clone, Copy)]
pub(super) struct Sender {
    /// Absent for a member.
    pub(super) client: Option<Client>,
    pub(super) is_secure: bool,
    pub(super) purpose: Purpose,
}

impl Port {
    /// Why this address may not connect to the port, if it may not.
    pub(super) fn refusal(
        self,
        address: IpAddr,
        snapshot: &Snapshot,
        setup: &Setup,
    ) -> Option<Counter> {
        if self == Self::Members {
            return (!snapshot.members.has_ip(address)).then_some(Counter::NotAMember);
        }
        let may_connect = snapshot.members.allows(address)
            || setup.trusted_proxies.contains(address)
            || setup.purge_from.contains(address);
        (!may_connect).then_some(Counter::NotAllowed)
    }
}

impl Peer {
    /// Why it may not stay connected, if its PROXY header or a change of either file says so.
    pub(super) fn refusal(&self) -> Option<Counter> {
        if self.has_void_proof() {
            return Some(Counter::NotAMember);
        }
        let (upstream, source) = (self.worker.upstream(), self.source.get().address);
        if !self.may_name_source(&upstream.setup) {
            return Some(Counter::NotAllowed);
        }
        (self.worker).strategy(|_, snapshot| self.port.refusal(source, snapshot, &upstream.setup))
    }

    #[inline]
    pub(super) fn has_void_proof(&self) -> bool {
        self.proof.get().is_some_and(Proof::is_void)
    }

    #[inline]
    fn may_name_source(&self, setup: &Setup) -> bool {
        self.source.get().address == self.address || setup.trusted_proxies.contains(self.address)
    }

    /// Who sent a request with these fields. Only a member has a say in its purpose, and must use it.
    #[inline]
    pub(super) fn sender(&self, setup: &Setup, fields: &(impl Fields + ?Sized)) -> Option<Sender> {
        if self.port == Port::Members {
            let (purpose, is_secure) = Purpose::read(fields.lines(PURPOSE_FIELD).next()?)?;
            return Some(Sender {
                client: None,
                is_secure,
                purpose,
            });
        }
        let (mut client, proxies) = (self.source.get(), &setup.trusted_proxies);
        if proxies.contains(client.address) && !client.is_unnamed {
            client = client.behind(fields, |address| proxies.contains(address));
        }
        Some(Sender {
            client: Some(client),
            is_secure: client.is_secure,
            purpose: Purpose::Get(Note::default()),
        })
    }

    /// Whether `sender` may ask for content.
    #[inline]
    pub(super) fn allows(&self, setup: &Setup, sender: Sender) -> bool {
        self.worker.strategy(|_, snapshot| match sender.client {
            Some(client) => snapshot.members.allows(client.address) && self.may_name_source(setup),
            None => snapshot.members.has_ip(self.address) && !self.has_void_proof(),
        })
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
