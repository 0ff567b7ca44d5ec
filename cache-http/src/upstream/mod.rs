//! Requests to origins and to other nodes, over one thread's connections.

mod addresses;
mod exchange;
pub(crate) mod member;
pub(crate) mod note;
pub(crate) mod origins;
mod pool;
mod redirects;
mod references;
pub(crate) mod routes;
mod server;
mod trail;
mod writing;

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;

use bytes::Bytes;
use cluster::{HttpUrl, RuleMatcher, RuleSettings};
use cluster_secret::{Credential, Keyring};
use http::{Method, StatusCode};

use self::pool::Pool;
use crate::counters::Tally;
use crate::key;
use crate::request::Request;
use crate::response::{InterimSender, Response};
use crate::semantics::headers::Headers;
use crate::setup::Setup;
use crate::upload::Upload;

/// One thread's way upstream and its use of the rules, under one revision of the settings.
pub(crate) struct Upstream {
    pub(crate) setup: Arc<Setup>,
    pub(crate) matcher: RefCell<RuleMatcher>,
    tally: Arc<Tally>,
    /// This process's member of `CDN-Loop`.
    loop_mark: String,
    /// By scheme and authority.
    origins: RefCell<HashMap<String, Rc<Pool>>>,
    members: RefCell<HashMap<SocketAddr, Rc<Pool>>>,
    /// What the connections in `members` were made under.
    members_credential: Cell<Credential>,
}

pub(crate) struct UpstreamRequest<'a> {
    pub(crate) method: &'a Method,
    pub(crate) url: &'a HttpUrl,
    pub(crate) host: &'a Bytes,
    pub(crate) target: &'a Bytes,
    pub(crate) headers: Headers,
    pub(crate) rules: &'a RuleSettings,
    pub(crate) removed_cookies: Option<&'a Bytes>,
    /// The request that redirects are followed for, if they are.
    pub(crate) follows_for: Option<&'a Request>,
    /// Keeps a URL with one of several origins, so that its validators hold. Absent if any will do.
    pub(crate) affinity: Option<u64>,
    pub(crate) upload: Option<Rc<Upload>>,
    pub(crate) interim: Option<InterimSender>,
    /// To reach another of the servers behind one name.
    pub(crate) needs_new_connection: bool,
    /// Set once an origin has been sent its head, and has not answered.
    pub(crate) is_in_doubt: Cell<bool>,
}

/// Why upstream gave nothing of use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Failure {
    /// No connection was made, so nothing was sent.
    Unreachable,
    TimedOut,
    /// It closed the connection, or answered with an error.
    Error,
    /// The client's body broke off.
    BadUpload,
}

impl Failure {
    pub(crate) fn response(self) -> Response {
        match self {
            Self::Unreachable => Response::error(StatusCode::BAD_GATEWAY, "origin-unreachable"),
            Self::TimedOut => Response::error(StatusCode::GATEWAY_TIMEOUT, "origin-timed-out"),
            Self::Error => Response::error(StatusCode::BAD_GATEWAY, "origin-failed"),
            Self::BadUpload => Response::error(StatusCode::BAD_REQUEST, "body-broke-off"),
        }
    }
}

impl UpstreamRequest<'_> {
    /// Whether it may be sent again after an origin may have acted on it.
    fn can_be_repeated(&self) -> bool {
        self.method.is_idempotent()
            && self
                .upload
                .as_ref()
                .is_none_or(|body| body.can_be_repeated())
    }
}

impl Upstream {
    pub(crate) fn new(setup: Arc<Setup>, tally: Arc<Tally>, loop_mark: String) -> Self {
        Self {
            matcher: setup.rules.matcher().into(),
            setup,
            tally,
            loop_mark,
            origins: RefCell::default(),
            members: RefCell::default(),
            members_credential: Cell::new(Credential::Plain),
        }
    }

    /// The store key that the rules give a URL.
    pub(crate) fn store_key(&self, url: &HttpUrl) -> Vec<u8> {
        let rules = self.matcher.borrow_mut().settings(url, std::iter::empty());
        key::of(rules.key(url, &mut HttpUrl::default()))
    }

    /// Drops the connections to members that are not under what `keyring` sends with.
    fn follow(&self, keyring: &Keyring) {
        if self.members_credential.replace(keyring.sends()) != keyring.sends() {
            self.members
                .take()
                .values()
                .for_each(|pool| pool.close_all());
        }
    }

    /// Closes the connections that have been idle for too long, or that the other side has closed.
    pub(crate) fn close_idle(&self) {
        self.follow(&self.setup.secrets.keyring());
        let (origins, members) = (self.origins.borrow(), self.members.borrow());
        origins
            .values()
            .chain(members.values())
            .for_each(|pool| pool.close_idle());
    }
}
