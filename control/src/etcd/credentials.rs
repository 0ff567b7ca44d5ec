//! TLS settings and a password, from the variables that `etcdctl` reads.

use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use ureq::tls::{Certificate, ClientCert, PemItem, PrivateKey, TlsConfig, parse_pem};

fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

/// The user and password, if there is a user.
pub(super) fn login() -> Option<(String, String)> {
    let user = variable("ETCDCTL_USER")?;
    if let Some(password) = variable("ETCDCTL_PASSWORD") {
        return Some((user, password));
    }
    let (user, password) = user.split_once(':').unwrap_or((&user, ""));
    Some((user.to_owned(), password.to_owned()))
}

/// The TLS settings, if the URL asks for TLS or a certificate is named.
pub(super) fn tls(is_required: bool) -> Result<Option<TlsConfig>> {
    let authorities = from_file("ETCDCTL_CACERT", certificates)?;
    let chain = from_file("ETCDCTL_CERT", certificates)?;
    let key = from_file("ETCDCTL_KEY", |pem| Ok(PrivateKey::from_pem(pem)?))?;
    let identity = match (chain, key) {
        (Some(chain), Some(key)) => Some(ClientCert::new_with_certs(&chain, key)),
        (None, None) => None,
        _ => bail!("set both of ETCDCTL_CERT and ETCDCTL_KEY, or neither"),
    };
    if !is_required && authorities.is_none() && identity.is_none() {
        return Ok(None);
    }
    let authorities = authorities.unwrap_or_else(|| {
        let system = rustls_native_certs::load_native_certs().certs;
        let owned = system
            .iter()
            .map(|der| Certificate::from_der(der).to_owned());
        owned.collect()
    });
    #[allow(deprecated, reason = "ring builds with only a C compiler")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let config = TlsConfig::builder()
        .unversioned_rustls_crypto_provider(provider)
        .root_certs(authorities.into())
        .client_cert(identity);
    Ok(Some(config.build()))
}

fn from_file<T>(name: &str, parse: fn(&[u8]) -> Result<T>) -> Result<Option<T>> {
    let read = |path: String| {
        let read = || parse(&std::fs::read(&path)?);
        read().with_context(|| format!("cannot use {name}={path}"))
    };
    variable(name).map(read).transpose()
}

fn certificates(pem: &[u8]) -> Result<Vec<Certificate<'static>>> {
    let mut found = Vec::new();
    for item in parse_pem(pem) {
        if let PemItem::Certificate(certificate) = item? {
            found.push(certificate);
        }
    }
    ensure!(!found.is_empty(), "it holds no certificate in PEM form");
    Ok(found)
}
