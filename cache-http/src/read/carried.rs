//! A client's connection that a router's process carries. It comes to the members' port, and starts
//! with a header of the PROXY protocol's version 2.

use std::io;
use std::net::IpAddr;

use cluster::Router;
use proxy_header::{ParseConfig, ProxyHeader};
use router_common::tunnel::CARRIED_TAKEN;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt};

use super::member::MemberStream;
use super::peer::{Accepted, Peer, Port};
use crate::counters::Counter;

/// No request or TLS handshake starts with it.
pub(super) const FIRST_BYTE: u8 = b'\r';
/// The signature, two bytes of version and family, and the length of the rest.
const FIXED_BYTES: usize = 16;

/// Makes it the client's own connection. The router sends nothing more until it is told so, and what
/// follows is outside any TLS of the members'.
pub(super) async fn take(peer: &Peer, stream: MemberStream) -> Option<Accepted> {
    let is_sender = |router: &Router| router.own_ip() == peer.address && router.serves_http();
    if !peer
        .worker
        .snapshot()
        .config()
        .routers
        .iter()
        .any(is_sender)
    {
        peer.worker.count(Counter::NotAMember);
        return None;
    }
    let (header, mut socket) = match stream {
        MemberStream::Plain(mut socket) => (read_header(&mut socket).await, socket),
        MemberStream::Tls(mut stream) => (read_header(&mut stream).await, stream.into_inner().0),
    };
    let (client, port) = (header.inspect_err(|_| peer.worker.count(Counter::Malformed))).ok()?;
    socket.write_u8(CARRIED_TAKEN).await.ok()?;
    Some((socket.duplicate().ok()?, client, port))
}

/// Gives the client, and the kind of port that it has connected to.
async fn read_header(stream: &mut (impl AsyncRead + Unpin)) -> io::Result<(IpAddr, Port)> {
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
