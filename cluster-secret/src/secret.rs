//! One secret, and the keys that are derived from it.

use std::fmt;
use std::sync::Arc;

use ring::hkdf::{HKDF_SHA256, Prk, Salt};
use ring::{aead, hmac};
use rustls::crypto::ring::sign::any_eddsa_type;
use rustls::sign::CertifiedKey;

const SALT: &[u8] = b"hashroute cluster secret 1";
/// What stands before an Ed25519 seed in PKCS #8 (RFC 8410, section 7).
const ED25519_PKCS8_HEAD: &[u8] =
    b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";

/// Tells secrets apart without giving them away.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fingerprint([u8; 8]);

impl fmt::Display for Fingerprint {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{:016x}", u64::from_be_bytes(self.0))
    }
}

pub(crate) struct Secret {
    pub(crate) fingerprint: Fingerprint,
    /// Signs the datagrams that set sessions up.
    pub(crate) handshake_key: hmac::Key,
    /// What both ends of a connection present, as a raw public key (RFC 7250).
    pub(crate) tls_key: Arc<CertifiedKey>,
    root: Prk,
}

fn expand(root: &Prk, info: &[&[u8]]) -> [u8; 32] {
    let mut key = [0; 32];
    let filled = (root.expand(info, HKDF_SHA256)).and_then(|output| output.fill(&mut key));
    filled.expect("this is the length of one digest");
    key
}

impl Secret {
    pub(crate) fn new(text: &str) -> Self {
        let root = Salt::new(HKDF_SHA256, SALT).extract(text.as_bytes());
        let pkcs8 = [ED25519_PKCS8_HEAD, &expand(&root, &[b"tls"])].concat();
        let signer = any_eddsa_type(&pkcs8.into()).expect("any 32 bytes are a seed");
        let public = signer.public_key().expect("an Ed25519 key has one");
        let public = vec![public.to_vec().into()];
        let fingerprint = expand(&root, &[b"fingerprint"]);
        Self {
            fingerprint: Fingerprint(std::array::from_fn(|at| fingerprint[at])),
            handshake_key: hmac::Key::new(hmac::HMAC_SHA256, &expand(&root, &[b"handshake"])),
            tls_key: Arc::new(CertifiedKey::new(public, signer)),
            root,
        }
    }

    /// The key of the session with this id, in this direction.
    pub(crate) fn session_key(&self, direction: &[u8], id: &[u8]) -> aead::LessSafeKey {
        let key = expand(&self.root, &[b"session", direction, id]);
        let key = aead::UnboundKey::new(&aead::AES_256_GCM, &key);
        aead::LessSafeKey::new(key.expect("it has 256 bits"))
    }
}
