//! A client's connection that a router's process carries. It comes to the members' port, and starts
//! with a header of the PROXY protocol's version 2.

use std::io;
use std::net::IpAddr;

use proxy_header::{ParseConfig, ProxyHeader};
use tokio::io::{AsyncRead, AsyncReadExt};

use super::peer::Port;

/// No request or TLS handshake starts with it.
pub(super) const FIRST_BYTE: u8 = b'\r';
/// The signature, two bytes of version and family, and the length of the rest.
const FIXED_BYTES: usize = 16;

/// Reads the header and no more. Gives the client, and the kind of port that it has connected to.
pub(super) async fn read(stream: &mut (impl AsyncRead + Unpin)) -> io::Result<(IpAddr, Port)> {
    let mut bytes = vec![0; FIXED_BYTES];
    stream.read_exact(&mut bytes).await?;
    let rest = u16::from_be_bytes([bytes[FIXED_BYTES - 2], bytes[FIXED_BYTES - 1]]);
    bytes.resize(FIXED_BYTES + usize::from(rest), 0);
    stream.read_exact(&mut bytes[FIXED_BYTES..]).await?;
    let (header, _) =
        ProxyHeader::parse(&bytes, ParseConfig::default()).map_err(io::Error::other)?;
    let client = header
        .proxied_address()
        .ok_or(io::ErrorKind::InvalidData)?
        .source;
    let is_tls = header.ssl().is_some_and(|tls| tls.client_ssl());
    Ok((
        client.ip().to_canonical(),
        if is_tls { Port::Https } else { Port::Http },
    ))
}
