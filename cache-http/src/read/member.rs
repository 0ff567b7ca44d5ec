//! How a connection to the members' port proves itself.

use std::io;

use cluster_secret::{Credential, Keyring, Proof, Service, starts_tls};
use tokio::io::AsyncBufReadExt;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;

use super::buffers::read_more;
use super::socket::Socket;
use crate::counters::Counter;
use crate::worker::Worker;

pub(super) enum MemberStream {
    Plain(Socket),
    Tls(Box<TlsStream<Socket>>),
}

impl MemberStream {
    /// The next byte, which stays unread.
    pub(super) async fn peek(&mut self) -> Option<u8> {
        match self {
            Self::Plain(socket) => socket.peek().await,
            Self::Tls(stream) => stream.fill_buf().await.ok()?.first().copied(),
        }
    }
}

/// Takes a new connection as far as its first request. Counts a refusal.
pub(super) async fn accept(worker: &Worker, mut socket: Socket) -> Option<(MemberStream, Proof)> {
    let secrets = worker.shared.core.secrets();
    let mut first = Vec::new();
    if secrets.keyring().has_secret() {
        read_more(&mut socket, &mut first)
            .await
            .ok()
            .filter(|&len| len > 0)?;
    }
    let is_tls = first.first().copied().is_some_and(starts_tls);
    socket.put_back(first);
    let keyring = secrets.keyring().clone();
    let (stream, credential) = if is_tls {
        let shaken = shake_hands(worker, &keyring, socket).await;
        shaken
            .inspect_err(|_| worker.count(Counter::Handshake))
            .ok()?
    } else {
        (MemberStream::Plain(socket), Credential::Plain)
    };
    let proof = Proof::new(secrets.clone(), credential);
    if proof.is_void() {
        worker.count(Counter::NotAMember);
        return None;
    }
    Some((stream, proof))
}

async fn shake_hands(
    worker: &Worker,
    keyring: &Keyring,
    socket: Socket,
) -> io::Result<(MemberStream, Credential)> {
    let refusal = io::ErrorKind::PermissionDenied;
    let own = Service::Node(worker.upstream().setup.node.listen);
    let acceptor = TlsAcceptor::from(keyring.tls_server(own).ok_or(refusal)?);
    let stream = acceptor.accept(socket).await?;
    let credential = keyring.proven_by(stream.get_ref().1).ok_or(refusal)?;
    Ok((MemberStream::Tls(stream.into()), credential))
}
