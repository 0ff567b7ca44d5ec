//! How a connection to the members' port proves itself, and how long that proof holds.

use std::cell::Cell;
use std::io;

use cluster_secret::{Credential, Keyring, Service, starts_tls};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;

use super::buffers::read_more;
use super::socket::Socket;
use crate::counters::Counter;
use crate::worker::Worker;

/// For a response that is under way when its secret is dropped: half a minute.
const GRACE_TICKS: u32 = 120;

pub(super) enum MemberStream {
    Plain(Socket),
    Tls(Box<TlsStream<Socket>>),
}

/// What a member's connection was made under. A client's has none.
#[derive(Default)]
pub(super) struct Proof {
    credential: Cell<Option<Credential>>,
    void_ticks: Cell<u32>,
}

impl Proof {
    /// Whether the secret file has dropped it.
    #[inline]
    pub(super) fn is_void(&self, worker: &Worker) -> bool {
        let keyring = || worker.shared.core.secrets().keyring();
        (self.credential.get()).is_some_and(|credential| !keyring().accepts(credential))
    }

    /// Lets one tick pass, and says whether the connection must now be closed.
    pub(super) fn tick(&self, worker: &Worker, is_responding: bool) -> bool {
        let is_void = self.is_void(worker);
        self.void_ticks.update(|ticks| ticks + u32::from(is_void));
        is_void && (!is_responding || self.void_ticks.get() > GRACE_TICKS)
    }
}

/// Takes a new connection as far as its first request, and notes its `proof`. Counts a refusal.
pub(super) async fn accept(
    worker: &Worker,
    proof: &Proof,
    mut socket: Socket,
) -> Option<MemberStream> {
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
    proof.credential.set(Some(credential));
    if proof.is_void(worker) {
        worker.count(Counter::NotAMember);
        return None;
    }
    Some(stream)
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
