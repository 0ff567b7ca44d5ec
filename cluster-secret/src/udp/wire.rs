//! Sealed datagrams and handshakes, as bytes. `docs/wire-format.md` has the layout.

use std::mem::offset_of;
use std::net::SocketAddr;

use ring::aead::{Aad, LessSafeKey, Nonce};
use ring::hmac;
use ring::rand::{SecureRandom, SystemRandom};
use router_common::header::{self, HEADER_BYTES, Header, MAGIC, VERSION, kind};

use crate::secret::Secret;

/// Takes the place of the version. The rest of the header stays, since the kernel reads it.
pub(super) const SEALED: u8 = 0x80 | VERSION;
pub(super) const HELLO: u8 = 16;
pub(super) const WELCOME: u8 = 17;
pub(super) const FORGOTTEN: u8 = 18;
pub(super) const CONFIRM: u8 = 19;

/// A session's id and a sequence number, which follow the ciphertext.
const TRAILER_BYTES: usize = 24;
const TAG_BYTES: usize = 16;
/// What a seal adds to a datagram.
pub const SEAL_BYTES: usize = TRAILER_BYTES + TAG_BYTES;
/// A handshake's bytes before its HMAC.
const SIGNED_BYTES: usize = HEADER_BYTES + 24;

/// Whether this is a member's message of a kind that a secret protects. The others are made or
/// unwrapped by XDP, which has no key, or come from `doctor`. None can do more than a client's request.
#[inline]
pub fn needs_seal(datagram: &[u8]) -> bool {
    match datagram {
        [
            MAGIC,
            VERSION,
            kind::REQUEST | kind::SPREAD | kind::FRAME | kind::TRIAL | kind::SEGMENT,
            ..,
        ] => false,
        [MAGIC, VERSION, kind::REPLY, ..] => {
            !Header::split(datagram).is_some_and(|(header, _)| header.is_ethernet())
        }
        _ => datagram.first() == Some(&MAGIC),
    }
}

/// A random number that is used once.
pub(super) type Random = [u8; 8];

pub(super) fn random() -> Random {
    let mut bytes = Random::default();
    (SystemRandom::new().fill(&mut bytes)).expect("Linux has getrandom");
    bytes
}

/// Each end gives half, so neither can be talked into a session that it has had before.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct SessionId {
    pub(super) of_sender: Random,
    pub(super) of_receiver: Random,
}

impl SessionId {
    pub(super) fn key(self, secret: &Secret, direction: &Direction) -> LessSafeKey {
        secret.session_key(
            &direction.0,
            [self.of_sender, self.of_receiver].as_flattened(),
        )
    }
}

fn address_bytes(address: SocketAddr) -> impl Iterator<Item = u8> {
    (header::mapped(address.ip()).into_iter()).chain(address.port().to_be_bytes())
}

/// From one member to another. It is not sent, but goes into each key and signature.
pub(super) struct Direction(Vec<u8>);

impl Direction {
    pub(super) fn new(from: SocketAddr, to: SocketAddr) -> Self {
        Self(address_bytes(from).chain(address_bytes(to)).collect())
    }
}

/// An echo tests a path on which it has another's source address, so its header names its sender.
pub(super) fn name_sender(echo: &mut [u8], sender: SocketAddr) {
    if let Some((header, _)) = Header::split(echo) {
        let header = header.with_client(sender);
        echo[..HEADER_BYTES].copy_from_slice(header.as_bytes());
    }
}

fn nonce(sequence: u64) -> Nonce {
    let mut nonce = [0; 12];
    nonce[4..].copy_from_slice(&sequence.to_be_bytes());
    Nonce::assume_unique_for_key(nonce)
}

/// Encrypts what follows the header. No `sequence` may be used twice with one key.
pub(super) fn seal(datagram: &mut Vec<u8>, key: &LessSafeKey, id: SessionId, sequence: u64) {
    datagram[offset_of!(Header, version)] = SEALED;
    let (header, body) = datagram.split_at_mut(HEADER_BYTES);
    let tag = key.seal_in_place_separate_tag(nonce(sequence), Aad::from(header), body);
    datagram.extend_from_slice(tag.expect("no datagram is too long").as_ref());
    datagram
        .extend_from_slice([id.of_sender, id.of_receiver, sequence.to_be_bytes()].as_flattened());
}

/// A sealed datagram, of which nothing is believed yet.
pub(super) struct Sealed<'a> {
    /// The header, the ciphertext and its tag.
    bytes: &'a [u8],
    pub(super) id: SessionId,
    pub(super) sequence: u64,
}

fn three_words(bytes: &[u8]) -> Option<(SessionId, [u8; 8])> {
    let &[of_sender, of_receiver, third] = bytes.as_chunks().0.first_chunk()?;
    let id = SessionId {
        of_sender,
        of_receiver,
    };
    Some((id, third))
}

impl<'a> Sealed<'a> {
    pub(super) fn parse(datagram: &'a [u8]) -> Option<Self> {
        let (bytes, trailer) = datagram.split_last_chunk::<TRAILER_BYTES>()?;
        let (id, sequence) = three_words(trailer)?;
        (bytes.len() >= HEADER_BYTES + TAG_BYTES).then_some(Self {
            bytes,
            id,
            sequence: u64::from_be_bytes(sequence),
        })
    }

    /// What [`name_sender`] wrote.
    pub(super) fn named_sender(&self) -> Option<SocketAddr> {
        let ip = self.bytes[offset_of!(Header, client_ip)..].first_chunk()?;
        let port = self.bytes[offset_of!(Header, client_port)..].first_chunk()?;
        Some(header::socket_address(*ip, *port))
    }

    /// Leaves the datagram in `opened` as it was before the seal, if it is authentic.
    pub(super) fn open(&self, key: &LessSafeKey, opened: &mut Vec<u8>) -> bool {
        opened.clear();
        opened.extend_from_slice(self.bytes);
        let (header, body) = opened.split_at_mut(HEADER_BYTES);
        let is_authentic =
            (key.open_in_place(nonce(self.sequence), Aad::from(header), body)).is_ok();
        opened[offset_of!(Header, version)] = VERSION;
        opened.truncate(self.bytes.len() - TAG_BYTES);
        is_authentic
    }
}

/// A [`HELLO`], a [`WELCOME`] or a [`FORGOTTEN`].
pub(super) struct Handshake {
    pub(super) kind: u8,
    pub(super) id: SessionId,
    /// Differs each time that its sender starts.
    pub(super) run: Random,
}

impl Handshake {
    pub(super) fn sign(&self, secret: &Secret, direction: &Direction) -> Vec<u8> {
        let header = Header {
            version: SEALED,
            ..Header::new(self.kind, 0)
        };
        let words = [self.id.of_sender, self.id.of_receiver, self.run];
        let signed = [header.as_bytes(), words.as_flattened()].concat();
        let tag = hmac::sign(&secret.handshake_key, &[&direction.0[..], &signed].concat());
        [&signed, tag.as_ref()].concat()
    }

    /// The handshake, and the secret that has signed it.
    pub(super) fn verify<'a>(
        datagram: &[u8],
        secrets: &'a [Secret],
        direction: &Direction,
    ) -> Option<(Self, &'a Secret)> {
        let (signed, tag) = datagram.split_at_checked(SIGNED_BYTES)?;
        let covered = [&direction.0, signed].concat();
        let has_signed = |one: &&Secret| hmac::verify(&one.handshake_key, &covered, tag).is_ok();
        let secret = secrets.iter().find(has_signed)?;
        let (id, run) = three_words(&signed[HEADER_BYTES..])?;
        let kind = signed[offset_of!(Header, kind)];
        Some((Self { kind, id, run }, secret))
    }
}
