//! Calls to one member's admin API.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use cluster_secret::{Secrets, Service};
use serde::de::DeserializeOwned;
use serde_json::Value;
use ureq::Agent;
use ureq::config::ConfigBuilder;
use ureq::http::{Request, StatusCode};
use ureq::typestate::AgentScope;

use super::{Contact, MEMBER_HEADER, Token, member_tls};

/// Long enough for one lost SYN to be sent again.
const CONNECT_TIMEOUT: Duration = Duration::from_millis(1500);
const MAX_REPLY_BYTES: u64 = 256 << 20;

/// Settings under which a secret goes only to the address that it was meant for.
pub(crate) fn direct_agent(connect_timeout: Duration) -> ConfigBuilder<AgentScope> {
    Agent::config_builder()
        .proxy(None)
        .max_redirects(0)
        .http_status_as_error(false)
        .timeout_connect(Some(connect_timeout))
}

pub(crate) struct Client {
    agent: Agent,
    token: Option<Token>,
    secrets: Secrets,
    patience: Duration,
}

/// A status and a body.
type Reply = (StatusCode, Vec<u8>);

impl Client {
    pub(crate) fn new(token: Option<Token>, secrets: Secrets, patience: Duration) -> Self {
        let config = direct_agent(CONNECT_TIMEOUT).timeout_global(Some(patience));
        let agent = config.max_idle_connections(0).build().into();
        Self {
            agent,
            token,
            secrets,
            patience,
        }
    }

    /// Gets `path` from a member, or posts `body` there.
    pub(crate) fn call<T: DeserializeOwned>(
        &self,
        member: &Contact,
        path: &str,
        body: Option<&Value>,
    ) -> Result<T> {
        let mut absence = None;
        for &address in &member.admin {
            let error = match self.send(address, Some(&member.name), path, body) {
                Ok(reply) if reply.0 != StatusCode::MISDIRECTED_REQUEST => {
                    return read(reply).context(address);
                }
                Ok(reply) => read::<Value>(reply).err().unwrap_or(anyhow!("misdirected")),
                Err(error) => error,
            };
            absence.get_or_insert(error.context(address));
        }
        let error = absence.context("it has no admin address")?;
        let is_private = member.admin.iter().all(|at| at.ip().is_loopback());
        if is_private && !member.listen.ip().is_loopback() {
            bail!("{error:#} (from another machine, it needs a port and token under [admin])");
        }
        Err(error)
    }

    /// Gets `path` from whichever member is at `address`.
    pub(crate) fn ask<T: DeserializeOwned>(&self, address: SocketAddr, path: &str) -> Result<T> {
        read(self.send(address, None, path, None)?)
    }

    fn send(
        &self,
        address: SocketAddr,
        member: Option<&str>,
        path: &str,
        body: Option<&Value>,
    ) -> Result<Reply> {
        let mut request = Request::builder().uri(format!("http://{address}{path}"));
        if let Some(member) = member {
            request = request.header(MEMBER_HEADER, member);
        }
        if let Some(token) = &self.token {
            request = request.header("authorization", token.header());
        }
        if body.is_some() {
            request = (request.method("POST")).header("content-type", "application/json");
        }
        let text = body.map(Value::to_string);
        let tls = member.and_then(|name| self.secrets.keyring().tls_client(Service::Admin(name)));
        let reply = match (tls, text) {
            (Some(config), text) => {
                let request = request.body(text.unwrap_or_default())?;
                return member_tls::exchange(
                    config,
                    address,
                    &request,
                    self.patience,
                    MAX_REPLY_BYTES,
                );
            }
            (None, Some(text)) => self.agent.run(request.body(text)?),
            (None, None) => self.agent.run(request.body(())?),
        };
        let reply = reply.map_err(|error| match error {
            ureq::Error::Io(error) => anyhow!("{}", error.kind()),
            ureq::Error::Timeout(_) => anyhow!("no answer in time"),
            other => other.into(),
        })?;
        let status = reply.status();
        let body = reply.into_body().into_with_config();
        Ok((status, body.limit(MAX_REPLY_BYTES).read_to_vec()?))
    }
}

fn read<T: DeserializeOwned>((status, body): Reply) -> Result<T> {
    if !status.is_success() {
        let reply: Value = serde_json::from_slice(&body).unwrap_or_default();
        match reply["error"].as_str() {
            Some(cause) => bail!("{cause}"),
            None => bail!("{status}, from something other than hashroute's admin API"),
        }
    }
    serde_json::from_slice(&body).context("this is not hashroute's admin API")
}
