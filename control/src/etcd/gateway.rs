//! Calls to etcd's JSON gateway, with failover between endpoints and a login when one is due.

use std::io::{BufRead, BufReader, Read};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use anyhow::{Result, anyhow, bail};
use parking_lot::Mutex;
use serde_json::{Value, json};
use ureq::{Agent, Body};

use super::credentials;
use super::url::Url;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
const CALL_TIMEOUT: Duration = Duration::from_secs(5);
/// A stream is opened afresh this often, since a dead peer is as silent as an idle one.
const STREAM_LIFE: Duration = Duration::from_secs(15);
const MAX_REPLY_BYTES: u64 = 64 << 20;

pub(super) struct Gateway {
    url: Url,
    /// Made at first use and after each failure, which picks up renewed certificates.
    session: Mutex<Option<Session>>,
    /// The endpoint that answered last.
    preferred: AtomicUsize,
}

#[derive(Clone)]
struct Session {
    agent: Agent,
    base: String,
    token: Option<String>,
}

impl Gateway {
    pub(super) fn new(url: Url) -> Self {
        Self {
            url,
            session: Mutex::default(),
            preferred: AtomicUsize::default(),
        }
    }

    pub(super) fn url(&self) -> &Url {
        &self.url
    }

    pub(super) fn call(&self, method: &str, request: &Value) -> Result<Value> {
        self.attempt(|session| session.call(method, request))
    }

    /// Reads a stream's messages until one is wanted (true) or the stream has had its time (false).
    pub(super) fn stream(
        &self,
        method: &str,
        request: &Value,
        is_wanted: impl Fn(&Value) -> Result<bool>,
    ) -> Result<bool> {
        self.attempt(|session| {
            let body = session.post(method, request, STREAM_LIFE)?.into_reader();
            for line in BufReader::new(body.take(MAX_REPLY_BYTES)).lines() {
                let line = match line.map_err(ureq::Error::from) {
                    Err(ureq::Error::Timeout(_)) => return Ok(false),
                    line => line?,
                };
                let message: Value = serde_json::from_str(&line)?;
                if let Some(cause) = message["error"]["message"].as_str() {
                    bail!("{cause}");
                }
                if is_wanted(&message["result"])? {
                    return Ok(true);
                }
            }
            bail!("etcd closed the connection")
        })
    }

    /// Tries the open session, whose token may have lapsed, then a new one with each endpoint.
    fn attempt<T>(&self, act: impl Fn(&Session) -> Result<T>) -> Result<T> {
        let open = self.session.lock().clone();
        if let Some(Ok(result)) = open.as_ref().map(&act) {
            return Ok(result);
        }
        let (endpoints, first) = (&self.url.endpoints, self.preferred.load(Relaxed));
        let mut causes = Vec::new();
        for index in (first..endpoints.len()).chain(0..first) {
            let session = Session::open(&endpoints[index], self.url.tls);
            *self.session.lock() = session.as_ref().ok().cloned();
            match session.and_then(|session| act(&session)) {
                Ok(result) => {
                    self.preferred.store(index, Relaxed);
                    return Ok(result);
                }
                Err(error) => causes.push(format!("{}: {error:#}", endpoints[index])),
            }
        }
        *self.session.lock() = None;
        Err(anyhow!("cannot use etcd at {}", causes.join("; ")))
    }
}

impl Session {
    fn open(endpoint: &str, needs_tls: bool) -> Result<Self> {
        let tls = credentials::tls(needs_tls)?;
        let scheme = if tls.is_some() { "https" } else { "http" };
        let config = crate::admin::direct_agent(CONNECT_TIMEOUT);
        let mut session = Self {
            agent: config.tls_config(tls.unwrap_or_default()).build().into(),
            base: format!("{scheme}://{endpoint}/v3"),
            token: None,
        };
        if let Some((name, password)) = credentials::login() {
            let login = json!({ "name": name, "password": password });
            session.token = match session.call("auth/authenticate", &login) {
                Err(error) if error.to_string().contains("authentication is not enabled") => None,
                reply => reply?["token"].as_str().map(str::to_owned),
            };
        }
        Ok(session)
    }

    fn call(&self, method: &str, request: &Value) -> Result<Value> {
        let body = self.post(method, request, CALL_TIMEOUT)?.into_reader();
        let reply = serde_json::from_reader(BufReader::new(body.take(MAX_REPLY_BYTES)));
        reply.map_err(|error| anyhow!("its reply is not etcd's: {error}"))
    }

    fn post(&self, method: &str, request: &Value, life: Duration) -> Result<Body> {
        let post = self.agent.post(format!("{}/{method}", self.base)).config();
        let post = post.timeout_global(Some(life)).build();
        // Without this, a server that is cut off from its cluster holds a watch open in silence.
        let mut post = post.header("grpc-metadata-hasleader", "true");
        if let Some(token) = &self.token {
            post = post.header("authorization", token);
        }
        let response = post.send(request.to_string())?;
        let (status, mut body) = (response.status(), response.into_body());
        if status.is_success() {
            return Ok(body);
        }
        let text = body.read_to_string().unwrap_or_default();
        let reply: Value = serde_json::from_str(&text).unwrap_or_default();
        let cause = reply["message"].as_str();
        let cause = cause.or(reply["error"]["message"].as_str());
        let cause = cause.map_or_else(|| format!("{status}: {:.200}", text.trim()), str::to_owned);
        if cause.contains("user name is empty") {
            bail!("it needs a login; set ETCDCTL_USER and ETCDCTL_PASSWORD");
        }
        bail!(cause)
    }
}
