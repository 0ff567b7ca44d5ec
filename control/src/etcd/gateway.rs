//! Failover between etcd's endpoints.
//!
//! A hung server cannot be told from a slow one, so calls are hedged: when one endpoint is late,
//! the next is asked as well, and the first answer counts.

use std::sync::{Arc, Weak, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use parking_lot::Mutex;
use serde_json::Value;

use super::session::{CALL_TIMEOUT, Session, Unavailable};
use super::url::Url;

const HEDGE_DELAY: Duration = Duration::from_millis(500);
const ELECTION_PAUSE: Duration = Duration::from_millis(200);

pub(super) struct Gateway {
    url: Url,
    /// The endpoint that answered last, and its session. A failure ends the session, which picks up
    /// renewed certificates.
    preferred: Mutex<(usize, Option<Session>)>,
}

struct Call {
    method: &'static str,
    request: Value,
    needs_tls: bool,
}

impl Gateway {
    pub(super) fn new(url: Url) -> Self {
        Self {
            url,
            preferred: Mutex::default(),
        }
    }

    pub(super) fn url(&self) -> &Url {
        &self.url
    }

    pub(super) fn preferred(&self) -> (usize, Option<Session>) {
        self.preferred.lock().clone()
    }

    /// etcd may get the request more than once, and a copy may arrive much later, so a write must
    /// be a compare-and-swap.
    pub(super) fn call(&self, method: &'static str, request: Value) -> Result<Value> {
        let (endpoints, needs_tls) = (&self.url.endpoints, self.url.tls);
        let call = Arc::new(Call {
            method,
            request,
            needs_tls,
        });
        let (first, mut open) = self.preferred();
        let mut untried = (first..endpoints.len()).chain(0..first);
        let (sender, answers) = mpsc::channel();
        let mut causes = Vec::new();
        while causes.len() < endpoints.len() {
            if let Some(index) = untried.next() {
                let (call, endpoint) = (Arc::downgrade(&call), endpoints[index].clone());
                let (open, sender) = (open.take(), sender.clone());
                let ask = move || drop(sender.send((index, ask(&endpoint, open, &call))));
                thread::Builder::new()
                    .name("etcd-call".to_owned())
                    .spawn(ask)?;
            }
            match answers.recv_timeout(HEDGE_DELAY) {
                Ok((index, Ok((session, reply)))) => {
                    *self.preferred.lock() = (index, Some(session));
                    return Ok(reply);
                }
                Ok((index, Err(error))) => causes.push(format!("{}: {error:#}", endpoints[index])),
                Err(_) => {}
            }
        }
        self.preferred.lock().1 = None;
        bail!("cannot use etcd at {}", causes.join("; "))
    }
}

/// Asks one endpoint. Tries again if the `open` session failed, since its token may have lapsed,
/// and through an election, for as long as the caller waits.
fn ask(endpoint: &str, mut open: Option<Session>, call: &Weak<Call>) -> Result<(Session, Value)> {
    let deadline = Instant::now() + CALL_TIMEOUT;
    while let Some(call) = call.upgrade() {
        let was_open = open.is_some();
        let session = open
            .take()
            .map_or_else(|| Session::open(endpoint, call.needs_tls), Ok);
        let answer = session.and_then(|session| {
            let reply = session.call(call.method, &call.request)?;
            Ok((session, reply))
        });
        drop(call);
        match answer {
            Err(error) if (was_open || error.is::<Unavailable>()) && Instant::now() < deadline => {
                if !was_open {
                    thread::sleep(ELECTION_PAUSE);
                }
            }
            answer => return answer,
        }
    }
    bail!("another endpoint has answered")
}
