//! TLS toward clients and toward origins.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use cluster::{Certificate, Config, HttpUrl, Origin, Rule};
use rustls::client::verify_server_name;
use rustls::crypto::CryptoProvider;
use rustls::crypto::ring::Ticketer;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::server::{ClientHello, ParsedCertificate, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use rustls::{ClientConfig, RootCertStore, ServerConfig};

const MAX_PEM_BYTES: u64 = 4 << 20;

#[allow(
    deprecated,
    reason = "ring lacks post-quantum key exchange, but builds with a C compiler alone"
)]
fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

pub(crate) fn to_clients(certificates: &[Certificate]) -> Result<Arc<ServerConfig>> {
    let keys = certificates
        .iter()
        .map(certified_key)
        .collect::<Result<_>>()?;
    let mut config = ServerConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_cert_resolver(Arc::new(ByName(keys)));
    config.alpn_protocols = [&b"h2"[..], b"http/1.1", b"http/1.0"].map(Vec::from).into();
    config.ticketer = Ticketer::new()?;
    Ok(Arc::new(config))
}

pub(crate) fn to_origins(config: &Config) -> Result<ClientConfig> {
    let is_secure = |origin: &Origin| origin.http_url().is_some_and(HttpUrl::is_secure);
    let has_secure_origin = config.origins.iter().any(is_secure);
    let mut roots = RootCertStore::empty();
    if has_secure_origin || config.http.rules.iter().any(Rule::follows_redirects) {
        roots.add_parsable_certificates(match &config.http.origin_ca {
            Some(path) => read_certificates(path)?,
            None => rustls_native_certs::load_native_certs().certs,
        });
    }
    ensure!(
        !has_secure_origin || !roots.is_empty(),
        "no authority is known to vouch for https origins: install ca-certificates, or set origin_ca"
    );
    Ok(ClientConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()?
        .with_root_certificates(roots)
        .with_no_client_auth())
}

fn read_pem(path: &Path) -> Result<Vec<u8>> {
    let read = || {
        ensure!(path.metadata()?.len() <= MAX_PEM_BYTES, "it is over 4 MiB");
        Ok(std::fs::read(path)?)
    };
    let mut text = read().with_context(|| format!("cannot read {}", path.display()))?;
    // PEM is ASCII, so this takes off a byte order mark, and reads UTF-16.
    text.retain(|&byte| byte != 0 && byte.is_ascii());
    Ok(text)
}

fn read_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    match CertificateDer::pem_slice_iter(&read_pem(path)?).collect::<Result<Vec<_>, _>>() {
        Ok(chain) if !chain.is_empty() => Ok(chain),
        _ => bail!("{} holds no whole certificate in PEM form", path.display()),
    }
}

fn certified_key(Certificate { chain, key }: &Certificate) -> Result<Arc<CertifiedKey>> {
    let certificates = read_certificates(chain)?;
    let Ok(secret) = PrivateKeyDer::from_pem_slice(&read_pem(key)?) else {
        bail!(
            "{} holds no private key in PEM form without a passphrase",
            key.display()
        );
    };
    let certified = CertifiedKey::from_der(certificates, secret, &provider());
    let mismatch = || format!("{} is not a key for {}", key.display(), chain.display());
    Ok(Arc::new(certified.with_context(mismatch)?))
}

/// Presents the first certificate that is valid for the name asked for, or else the first of all.
#[derive(Debug)]
struct ByName(Vec<Arc<CertifiedKey>>);

impl ResolvesServerCert for ByName {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let name = hello.server_name().filter(|_| self.0.len() > 1);
        let named = name.and_then(|name| {
            let name = ServerName::try_from(name).ok()?;
            self.0.iter().find(|key| {
                let parsed = key.end_entity_cert().and_then(ParsedCertificate::try_from);
                parsed.is_ok_and(|parsed| verify_server_name(&parsed, &name).is_ok())
            })
        });
        named.or(self.0.first()).cloned()
    }
}
