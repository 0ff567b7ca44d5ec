//! Requests to one server's JSON gateway, with a login if one is due.

use std::fmt;
use std::io::{BufRead, BufReader, Read};
use std::time::Duration;

use anyhow::{Result, anyhow, bail};
use serde_json::{Value, json};
use ureq::http::StatusCode;
use ureq::{Agent, Body};

use super::credentials;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
pub(super) const CALL_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_REPLY_BYTES: u64 = 64 << 20;

#[derive(Clone)]
pub(super) struct Session {
    agent: Agent,
    base: String,
    token: Option<String>,
}

/// The server is up but cannot serve just now, as during an election.
#[derive(Debug)]
pub(super) struct Unavailable(String);

impl fmt::Display for Unavailable {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.0)
    }
}

impl Session {
    pub(super) fn open(endpoint: &str, needs_tls: bool) -> Result<Self> {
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

    pub(super) fn call(&self, method: &str, request: &Value) -> Result<Value> {
        let body = self.post(method, request, CALL_TIMEOUT)?.into_reader();
        let reply = serde_json::from_reader(BufReader::new(body.take(MAX_REPLY_BYTES)));
        reply.map_err(|error| anyhow!("its reply is not etcd's: {error}"))
    }

    /// Reads a stream's messages until one is wanted, or the stream has had its `life`.
    pub(super) fn stream(
        &self,
        method: &str,
        request: &Value,
        life: Duration,
        is_wanted: impl Fn(&Value) -> Result<bool>,
    ) -> Result<()> {
        let body = self.post(method, request, life)?.into_reader();
        for line in BufReader::new(body.take(MAX_REPLY_BYTES)).lines() {
            let line = match line.map_err(ureq::Error::from) {
                Err(ureq::Error::Timeout(_)) => return Ok(()),
                line => line?,
            };
            let message: Value = serde_json::from_str(&line)?;
            if let Some(cause) = message["error"]["message"].as_str() {
                bail!("{cause}");
            }
            if is_wanted(&message["result"])? {
                return Ok(());
            }
        }
        bail!("etcd closed the connection")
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
        if status == StatusCode::SERVICE_UNAVAILABLE {
            bail!(Unavailable(cause));
        }
        bail!(cause)
    }
}
