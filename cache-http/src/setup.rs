//! One revision of the HTTP settings, with the files that it names read.

use std::sync::Arc;
use std::time::SystemTime;

use anyhow::{Context, Result};
use cluster::{Config, Networks, Node, RuleSet};
use cluster_secret::Secrets;
use rustls::{ClientConfig, ServerConfig};

use crate::upstream::routes::Routes;
use crate::{access_log, tls};

pub(crate) struct Setup {
    pub(crate) config: Arc<Config>,
    /// This node's table, without its pins.
    pub(crate) node: Node,
    pub(crate) to_clients: Option<Arc<ServerConfig>>,
    pub(crate) to_origins: Arc<ClientConfig>,
    pub(crate) routes: Routes,
    pub(crate) rules: RuleSet,
    pub(crate) trusted_proxies: Networks,
    pub(crate) purge_from: Networks,
    pub(crate) secrets: Secrets,
    certificates_changed: Vec<Option<SystemTime>>,
}

impl Setup {
    pub(crate) fn load(config: Arc<Config>, name: &str, secrets: Secrets) -> Result<Self> {
        let id = config.node_id(name).context("it is no longer a node")?;
        let node = Node {
            pins: Vec::new(),
            ..config.node(id).clone()
        };
        node.access_log
            .as_deref()
            .map(access_log::open)
            .transpose()?;
        let has_tls =
            node.https.is_some() || config.routers.iter().any(|router| router.https.is_some());
        let to_clients = has_tls.then(|| tls::to_clients(&config.http.certificates));
        Ok(Self {
            certificates_changed: certificates_changed(&config),
            to_clients: to_clients.transpose()?,
            to_origins: tls::to_origins(&config)?.into(),
            routes: Routes::new(config.clone()),
            rules: RuleSet::new(&config.http.rules).map_err(anyhow::Error::msg)?,
            trusted_proxies: Networks::new(&config.http.trusted_proxies),
            purge_from: Networks::new(&config.http.purge_from),
            secrets,
            node,
            config,
        })
    }

    /// Whether a certificate or its key has been replaced since they were read.
    pub(crate) fn is_outdated(&self) -> bool {
        self.to_clients.is_some() && self.certificates_changed != certificates_changed(&self.config)
    }
}

fn certificates_changed(config: &Config) -> Vec<Option<SystemTime>> {
    let certificates = config.http.certificates.iter();
    certificates
        .flat_map(|certificate| [&certificate.chain, &certificate.key])
        .map(|path| path.metadata().and_then(|file| file.modified()).ok())
        .collect()
}
