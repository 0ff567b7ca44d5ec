//! Gets one URL at a time, over kept-alive connections.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Result, ensure};
use cluster::HttpUrl;
use ureq::Agent;

const PATIENCE: Duration = Duration::from_secs(10);
const BODY_PATIENCE: Duration = Duration::from_mins(10);

pub(crate) struct HttpClient(Agent);

impl HttpClient {
    pub(crate) fn new(nodes: usize) -> Self {
        let config = Agent::config_builder()
            .proxy(None)
            .max_redirects(0)
            .max_idle_connections(nodes)
            .http_status_as_error(false)
            .timeout_connect(Some(PATIENCE))
            .timeout_recv_response(Some(6 * PATIENCE))
            .timeout_recv_body(Some(BODY_PATIENCE));
        Self(config.build().into())
    }

    /// Asks `node`, whatever host the URL names. Gives the size of the body.
    pub(crate) fn fetch(&self, node: SocketAddr, url: &HttpUrl) -> Result<u64> {
        let request = self.0.get(format!("http://{node}{}", url.target()));
        let mut response = request.header("Host", url.authority()).call()?;
        let bytes = io::copy(&mut response.body_mut().as_reader(), &mut io::sink())?;
        let status = response.status();
        ensure!(status.as_u16() < 400, "the answer is {status}");
        Ok(bytes)
    }
}
