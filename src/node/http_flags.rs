//! The HTTP flags of `hashroute serve`.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use cluster::{Certificate, Config, HttpUrl, Origin, OriginUrl, TimeSpan};

use crate::address;

const DEFAULT_PORT: u16 = 8080;

#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "HTTP", group(clap::ArgGroup::new("http").multiple(true)))]
#[command(group(clap::ArgGroup::new("certificate").args(["tls_chain", "rules"]).multiple(true)))]
pub(super) struct HttpFlags {
    /// An HTTP server to cache, with or without TLS; repeat it for others to fail over to
    #[arg(long, value_name = "URL", groups = ["origin", "http"])]
    http_origin: Vec<HttpUrl>,
    /// A file with rules, origins and other HTTP settings, as in a cluster file. It is read again
    /// when it changes
    #[arg(long, value_name = "FILE", groups = ["origin", "http"])]
    pub(super) rules: Option<PathBuf>,
    /// Where HTTP clients connect [default: 127.0.0.1:8080, unless there is --https-listen]
    #[arg(long, value_name = "ADDRESS", value_parser = address::tcp, requires = "http")]
    http_listen: Option<SocketAddr>,
    /// Where HTTP clients connect with TLS
    #[arg(long, value_name = "ADDRESS", value_parser = address::tcp, requires_all = ["http", "certificate"])]
    https_listen: Option<SocketAddr>,
    /// A PEM file with the certificate, and then its issuers
    #[arg(long, value_name = "FILE", requires_all = ["https_listen", "tls_key"])]
    tls_chain: Option<PathBuf>,
    /// A PEM file with the certificate's private key
    #[arg(long, value_name = "FILE", requires = "tls_chain")]
    tls_key: Option<PathBuf>,
    /// A PEM file of the authorities that vouch for the origin [default: the system's]
    #[arg(long, value_name = "FILE", requires = "http")]
    origin_ca: Option<PathBuf>,
    /// The lifetime of successful responses that state none [default: a tenth of the time since Last-Modified]
    #[arg(long, value_name = "TIME", value_parser = humantime::parse_duration, requires = "http")]
    default_lifetime: Option<Duration>,
    /// Store Set-Cookie and send it to other clients, as RFC 9111 allows
    #[arg(long, requires = "http")]
    share_cookies: bool,
    /// A file to append each request to, in the combined format
    #[arg(long, value_name = "FILE", requires = "http")]
    access_log: Option<PathBuf>,
}

impl HttpFlags {
    /// Adds them to a file of one node, over what a rules file has set.
    pub(super) fn add_to(&self, config: &mut Config) {
        let origin = |url: &HttpUrl| Origin::new("/", OriginUrl::Http(url.clone()));
        config.origins.extend(self.http_origin.iter().map(origin));
        let http = &mut config.http;
        http.default_lifetime = (self.default_lifetime.map(TimeSpan)).or(http.default_lifetime);
        http.share_cookies |= self.share_cookies;
        http.origin_ca = self.origin_ca.clone().or(http.origin_ca.take());
        let files = self.tls_chain.clone().zip(self.tls_key.clone());
        http.certificates
            .extend(files.map(|(chain, key)| Certificate { chain, key }));
        let needs_default = config.serves_http() && self.https_listen.is_none();
        let default = needs_default.then_some((Ipv4Addr::LOCALHOST, DEFAULT_PORT).into());
        let node = &mut config.nodes[0];
        node.http = self.http_listen.or(default);
        node.https = self.https_listen;
        node.access_log.clone_from(&self.access_log);
    }
}
