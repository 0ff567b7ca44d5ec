//! Seals datagrams to other members, and opens theirs.
//!
//! Each direction between two members has a session, whose key comes from a secret, both addresses
//! and a random number of each end's. Nothing is kept on disk, and no clocks are compared: a member
//! that restarts has new numbers, under which no earlier datagram opens.

mod inbound;
mod outbound;
mod refusal;
#[cfg(test)]
mod tests;
mod window;
mod wire;

use std::net::{SocketAddr, UdpSocket};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use arc_swap::ArcSwap;
use cluster::{Config, canonical};
use parking_lot::Mutex;
use router_common::header::{HEADER_BYTES, Header, kind};
use rustc_hash::FxHashMap;
use socket2::SockRef;

use self::inbound::Inbound;
use self::outbound::Outbound;
pub use self::refusal::Refusal;
use self::wire::{
    CONFIRM, Direction, FORGOTTEN, HELLO, Handshake, Random, SEALED, Sealed, SessionId, WELCOME,
};
pub use self::wire::{SEAL_BYTES, needs_seal};
use crate::keyring::{Credential, Keyring, Secrets};
use crate::secret::Secret;

type Transmit = Box<dyn Fn(SocketAddr, &[u8]) + Send + Sync>;

struct Peer {
    address: SocketAddr,
    toward: Direction,
    outbound: Mutex<Outbound>,
    inbound: Inbound,
}

/// One member's sessions with the others. Any thread may use it.
pub struct Sealer {
    secrets: Secrets,
    own: SocketAddr,
    run: Random,
    /// Every member of the cluster file, this one too, which sends itself echoes.
    peers: ArcSwap<FxHashMap<SocketAddr, Arc<Peer>>>,
    transmit: OnceLock<Transmit>,
    refused: [AtomicU64; Refusal::ALL.len()],
}

impl Sealer {
    /// For the member of `config` that the others know by the address `own`.
    pub fn new(secrets: Secrets, own: SocketAddr, config: &Config) -> Self {
        let sealer = Self {
            secrets,
            own,
            run: wire::random(),
            peers: ArcSwap::default(),
            transmit: OnceLock::new(),
            refused: Default::default(),
        };
        sealer.follow(config);
        sealer
    }

    /// Gives it the socket of that address. Until then it sends nothing itself.
    pub fn attach(&self, socket: UdpSocket) {
        let _ = self.transmit.set(Box::new(move |to, datagram| {
            // Whoever sends to a member makes up for what is lost.
            let _ =
                SockRef::from(&socket).send_to_with_flags(datagram, &to.into(), libc::MSG_DONTWAIT);
        }));
    }

    /// Takes up another cluster file. The members that stay keep their sessions.
    pub fn follow(&self, config: &Config) {
        let known = self.peers.load();
        let peer = |address| {
            let new = || Peer {
                address,
                toward: Direction::new(self.own, address),
                outbound: Mutex::default(),
                inbound: Inbound::new(Direction::new(address, self.own)),
            };
            let key = canonical(address);
            (
                key,
                known.get(&key).cloned().unwrap_or_else(|| new().into()),
            )
        };
        let addresses = config.member_addresses().map(|(_, address)| address);
        self.peers.store(Arc::new(addresses.map(peer).collect()));
    }

    /// The secrets that it uses.
    pub fn secrets(&self) -> &Secrets {
        &self.secrets
    }

    /// Whether [`Self::seal`] may change anything.
    #[inline]
    pub fn is_sealing(&self) -> bool {
        self.secrets.keyring().sends() != Credential::Plain
    }

    /// Seals a datagram of these parts, which start with its header, and sends it to a member.
    pub fn send(&self, to: SocketAddr, parts: &[&[u8]]) {
        let mut datagram =
            Vec::with_capacity(parts.iter().map(|part| part.len()).sum::<usize>() + SEAL_BYTES);
        for part in parts {
            datagram.extend_from_slice(part);
        }
        if self.seal(to, &mut datagram) {
            self.transmit(to, &datagram);
        }
    }

    /// Makes a datagram fit for the member at `to`, and says whether to send it. If not, it waits
    /// here for a session. Never pass bytes that came from outside as the header.
    #[must_use]
    pub fn seal(&self, to: SocketAddr, datagram: &mut Vec<u8>) -> bool {
        self.seal_at(to, datagram, Instant::now)
    }

    fn seal_at(&self, to: SocketAddr, datagram: &mut Vec<u8>, now: impl Fn() -> Instant) -> bool {
        let keyring = self.secrets.keyring();
        if keyring.sends() == Credential::Plain || !needs_seal(datagram) {
            return true;
        }
        let (peers, now) = (self.peers.load(), now());
        let (Some(peer), Some((header, _))) = (peers.get(&canonical(to)), Header::split(datagram))
        else {
            return false;
        };
        if header.kind == kind::ECHO {
            wire::name_sender(datagram, self.own);
        }
        let mut outbound = peer.outbound.lock();
        let session = outbound.session(&keyring, now);
        let may_send = session.is_some() || keyring.accepts(Credential::Plain);
        if !may_send {
            outbound.hold(datagram, now);
        }
        drop(outbound);
        if (session.as_ref()).is_none_or(|session| session.is_due(&keyring, now)) {
            self.say_hello(&keyring, peer, now);
        }
        session.inspect(|session| session.seal(datagram));
        may_send
    }

    /// Checks a datagram that [`needs_seal`], from the member that is known by the address `from`.
    /// Gives it as it was before any seal, or nothing if it only served to set a session up.
    pub fn open<'a>(
        &self,
        from: SocketAddr,
        datagram: &'a [u8],
        opened: &'a mut Vec<u8>,
    ) -> Result<Option<&'a [u8]>, Refusal> {
        self.open_at(from, datagram, opened, Instant::now)
    }

    fn open_at<'a>(
        &self,
        from: SocketAddr,
        datagram: &'a [u8],
        opened: &'a mut Vec<u8>,
        now: impl Fn() -> Instant,
    ) -> Result<Option<&'a [u8]>, Refusal> {
        let keyring = self.secrets.keyring();
        let outcome = match *datagram {
            [_, SEALED, HELLO | WELCOME | FORGOTTEN, ..] => {
                (self.take_handshake(&keyring, from, datagram, now())).map(|()| None)
            }
            [_, SEALED, ..] => self.take_sealed(&keyring, from, datagram, opened, now()),
            _ if keyring.accepts(Credential::Plain) => Ok(Some(datagram)),
            _ => Err(Refusal::Unsealed),
        };
        outcome.inspect_err(|&refusal| {
            self.refused[refusal as usize].fetch_add(1, Relaxed);
            if matches!(refusal, Refusal::Unsealed | Refusal::BadSeal)
                && let Some(peer) = self.peers.load().get(&canonical(from))
            {
                peer.inbound.note_refusal(now());
            }
        })
    }

    fn take_sealed<'a>(
        &self,
        keyring: &Keyring,
        from: SocketAddr,
        datagram: &[u8],
        opened: &'a mut Vec<u8>,
        now: Instant,
    ) -> Result<Option<&'a [u8]>, Refusal> {
        let (sealed, peers) = (
            Sealed::parse(datagram).ok_or(Refusal::BadSeal)?,
            self.peers.load(),
        );
        let kind = datagram[2];
        let named = (kind == kind::ECHO).then(|| sealed.named_sender());
        let peer = peers.get(&canonical(named.flatten().unwrap_or(from)));
        let peer = peer.ok_or(Refusal::BadSeal)?;
        let outcome = peer.inbound.open(keyring, &sealed, opened, now);
        if let (Err(Refusal::UnknownSession), Some(secret)) = (outcome, keyring.secrets.first()) {
            self.shake(peer, secret, FORGOTTEN, sealed.id);
        }
        outcome?;
        if kind != CONFIRM {
            return Ok(Some(opened));
        }
        // Before the first message of a member that has restarted, so that the answer is not lost.
        let run = opened[HEADER_BYTES..].first_chunk();
        if run.is_some_and(|&run| peer.outbound.lock().follow_run(run)) {
            self.say_hello(keyring, peer, now);
        }
        Ok(None)
    }

    fn take_handshake(
        &self,
        keyring: &Keyring,
        from: SocketAddr,
        datagram: &[u8],
        now: Instant,
    ) -> Result<(), Refusal> {
        let peers = self.peers.load();
        let peer = peers.get(&canonical(from)).ok_or(Refusal::BadSeal)?;
        let verified = Handshake::verify(datagram, &keyring.secrets, &peer.inbound.direction);
        let (handshake, secret) = verified.ok_or(Refusal::BadSeal)?;
        match handshake.kind {
            HELLO => {
                let id = SessionId {
                    of_receiver: peer.inbound.offer(now),
                    ..handshake.id
                };
                self.shake(peer, secret, WELCOME, id);
            }
            WELCOME => {
                let started = (peer.outbound.lock()).start(&handshake, secret, &peer.toward, now);
                // A hello that was repeated is welcomed twice, which is no replay.
                if let Some((session, held)) = started {
                    let confirm = [Header::new(CONFIRM, 0).as_bytes(), &self.run].concat();
                    for mut datagram in [confirm].into_iter().chain(held) {
                        session.seal(&mut datagram);
                        self.transmit(peer.address, &datagram);
                    }
                }
            }
            _ => {
                if peer.outbound.lock().forget(handshake.id) {
                    self.say_hello(keyring, peer, now);
                }
            }
        }
        Ok(())
    }

    fn say_hello(&self, keyring: &Keyring, peer: &Peer, now: Instant) {
        let Some(secret) = keyring.sending_secret() else {
            return;
        };
        let id = peer.outbound.lock().ask(now);
        id.inspect(|&id| self.shake(peer, secret, HELLO, id));
    }

    fn shake(&self, peer: &Peer, secret: &Secret, kind: u8, id: SessionId) {
        let run = self.run;
        let datagram = Handshake { kind, id, run }.sign(secret, &peer.toward);
        self.transmit(peer.address, &datagram);
    }

    fn transmit(&self, to: SocketAddr, datagram: &[u8]) {
        (self.transmit.get()).inspect(|transmit| transmit(to, datagram));
    }

    /// How many datagrams it has refused for this reason.
    pub fn refused(&self, reason: Refusal) -> u64 {
        self.refused[reason as usize].load(Relaxed)
    }

    /// The members whose addresses send what is refused, and which have no session here.
    pub fn unproven(&self) -> Vec<SocketAddr> {
        let (keyring, peers, now) = (self.secrets.keyring(), self.peers.load(), Instant::now());
        let unproven = (peers.values()).filter(|peer| peer.inbound.is_unproven(&keyring, now));
        unproven.map(|peer| peer.address).collect()
    }
}
