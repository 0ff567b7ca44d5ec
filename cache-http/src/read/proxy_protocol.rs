//! The header of the PROXY protocol, with which a trusted proxy may start a connection.

use std::io;

use proxy_header::{Error, ParseConfig, ProxyHeader};
use tokio::io::AsyncReadExt;

use super::peer::Peer;
use super::socket::Socket;
use crate::counters::Counter;

const MAX_HEADER_BYTES: usize = 4096;
/// Neither can start a request or a TLS handshake.
const SIGNATURES: [&[u8]; 2] = [b"PROXY ", b"\r\n\r\n\0\r\nQUIT\n"];
const HTTPS_PORT: u16 = 443;

/// Takes the header off if there is one, and makes its source the connection's client.
pub(super) async fn read(peer: &Peer, socket: &mut Socket) -> io::Result<()> {
    let mut unread = Vec::with_capacity(MAX_HEADER_BYTES);
    loop {
        if socket.read_buf(&mut unread).await? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        let may_have = |signature: &&[u8]| signature.iter().zip(&unread).all(|(a, b)| a == b);
        if !SIGNATURES.iter().any(may_have) {
            break;
        }
        match ProxyHeader::parse(&unread, ParseConfig::default()) {
            Ok((header, len)) if header.tlvs().all(|extension| extension.is_ok()) => {
                let mut source = peer.source.get();
                if let Some(ends) = header.proxied_address() {
                    let by_port = ends.destination.port() == HTTPS_PORT;
                    source.is_secure |= header.ssl().map_or(by_port, |tls| tls.client_ssl());
                    source.address = ends.source.ip().to_canonical();
                } else {
                    source.is_unnamed = true;
                }
                peer.source.set(source);
                unread.drain(..len);
                break;
            }
            Err(Error::BufferTooShort) if unread.len() < MAX_HEADER_BYTES => {}
            _ => {
                peer.worker.count(Counter::Malformed);
                return Err(io::ErrorKind::InvalidData.into());
            }
        }
    }
    socket.put_back(unread);
    Ok(())
}
