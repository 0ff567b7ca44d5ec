//! How members prove themselves: the secret file, sealed datagrams and mutual TLS.
//!
//! A process has one [`Secrets`], which holds the [`Keyring`] in force. Datagrams go through a
//! [`Sealer`], and connections take their settings from [`Keyring::tls_client`] and
//! [`Keyring::tls_server`]. `docs/security.md` says what that protects.

mod file;
mod keyring;
mod proof;
mod secret;
mod tls;
mod udp;

pub use file::is_open_to_all;
pub use keyring::{Credential, Keyring, Secrets};
pub use proof::Proof;
pub use secret::Fingerprint;
pub use tls::{Service, starts_tls};
pub use udp::{Refusal, SEAL_BYTES, Sealer, needs_seal};
