//! Interest packets.

use std::time::Duration;

use crate::tlv::{self, kind};
use crate::{Data, MAX_PACKET_BYTES, Malformed, Name, name};

const DEFAULT_LIFETIME_MS: u64 = 4000;
const FIELD_ORDER: [u32; 9] = [
    kind::CAN_BE_PREFIX,
    kind::MUST_BE_FRESH,
    kind::FORWARDING_HINT,
    kind::NONCE,
    kind::INTEREST_LIFETIME,
    kind::HOP_LIMIT,
    kind::APPLICATION_PARAMETERS,
    kind::INTEREST_SIGNATURE_INFO,
    kind::INTEREST_SIGNATURE_VALUE,
];

/// A valid Interest, borrowed from its bytes.
#[derive(Clone, Copy, Debug)]
pub struct Interest<'a> {
    /// The whole packet.
    pub wire: &'a [u8],
    /// The name's components, less a trailing implicit digest.
    pub name: &'a [u8],
    /// The implicit digest that the Data must have.
    pub digest: Option<&'a [u8; 32]>,
    /// Whether Data with a longer name will do.
    pub can_be_prefix: bool,
    /// Whether stale Data will not do.
    pub must_be_fresh: bool,
    /// The Nonce.
    pub nonce: Option<[u8; 4]>,
    /// How long the requester waits.
    pub lifetime_ms: u64,
    /// How many more forwarders it may pass.
    pub hop_limit: Option<u8>,
    /// Where the Nonce's value is, or where the element belongs, counted back from the end.
    nonce_from_end: usize,
    hop_limit_from_end: usize,
}

impl<'a> Interest<'a> {
    /// Parses exactly one Interest.
    pub fn parse(wire: &'a [u8]) -> Result<Self, Malformed> {
        let mut fields = tlv::only(wire, kind::INTEREST)?;
        let full_name = name::take(&mut fields)?;
        if full_name.is_empty() || wire.len() > MAX_PACKET_BYTES {
            return Err(Malformed);
        }
        let (name, digest) = name::split_digest(full_name);
        let mut interest = Self {
            wire,
            name,
            digest,
            can_be_prefix: false,
            must_be_fresh: false,
            nonce: None,
            lifetime_ms: DEFAULT_LIFETIME_MS,
            hop_limit: None,
            nonce_from_end: fields.len(),
            hop_limit_from_end: 0,
        };
        tlv::ordered(fields, &FIELD_ORDER, |kind, value, bytes_after| {
            interest.set(kind, value, bytes_after)
        })?;
        Ok(interest)
    }

    fn set(&mut self, kind: u32, value: &[u8], bytes_after: usize) -> Result<(), Malformed> {
        match (kind, value) {
            (kind::CAN_BE_PREFIX, []) => self.can_be_prefix = true,
            (kind::MUST_BE_FRESH, []) => self.must_be_fresh = true,
            (kind::NONCE, &[a, b, c, d]) => {
                (self.nonce, self.nonce_from_end) = (Some([a, b, c, d]), bytes_after + 4);
            }
            (kind::INTEREST_LIFETIME, _) => self.lifetime_ms = tlv::integer(value)?,
            (kind::HOP_LIMIT, &[hops]) => {
                (self.hop_limit, self.hop_limit_from_end) = (Some(hops), bytes_after + 1);
            }
            (kind::CAN_BE_PREFIX | kind::MUST_BE_FRESH | kind::NONCE | kind::HOP_LIMIT, _) => {
                return Err(Malformed);
            }
            _ => {}
        }
        if FIELD_ORDER[..3].contains(&kind) {
            self.nonce_from_end = bytes_after;
        }
        Ok(())
    }

    /// Whether `data` has a name that this Interest asks for. Freshness is the cache's to judge.
    pub fn matches(&self, data: &Data<'_>) -> bool {
        match self.digest {
            Some(digest) => data.name == self.name && data.digest() == *digest,
            None if self.can_be_prefix => data.name.starts_with(self.name),
            None => data.name == self.name,
        }
    }

    /// The packet as it is sent on: with `nonce`, and with `hops` taken off its `HopLimit`.
    pub fn forwarded(&self, nonce: [u8; 4], hops: u8) -> Vec<u8> {
        let mut fields = tlv::only(self.wire, kind::INTEREST)
            .unwrap_or_default()
            .to_vec();
        let len = fields.len();
        if let Some(limit) = self.hop_limit {
            fields[len - self.hop_limit_from_end] = limit.saturating_sub(hops);
        }
        let at = len - self.nonce_from_end;
        if self.nonce.is_some() {
            fields[at..at + 4].copy_from_slice(&nonce);
        } else {
            fields.splice(at..at, tlv::wrap(kind::NONCE, &nonce));
        }
        tlv::wrap(kind::INTEREST, &fields)
    }
}

/// The fields of an Interest to send. The Nonce is random unless set.
#[derive(Clone, Copy, Debug, Default)]
pub struct InterestBuilder {
    /// Whether Data with a longer name will do.
    pub can_be_prefix: bool,
    /// Whether stale Data will not do.
    pub must_be_fresh: bool,
    /// The Nonce.
    pub nonce: Option<[u8; 4]>,
    /// How long the requester waits.
    pub lifetime: Option<Duration>,
    /// How many forwarders it may pass.
    pub hop_limit: Option<u8>,
}

impl InterestBuilder {
    /// The packet for `name`.
    pub fn encode(&self, name: &Name) -> Vec<u8> {
        let mut fields = tlv::wrap(kind::NAME, name.as_bytes());
        if self.can_be_prefix {
            tlv::put(&mut fields, kind::CAN_BE_PREFIX, &[]);
        }
        if self.must_be_fresh {
            tlv::put(&mut fields, kind::MUST_BE_FRESH, &[]);
        }
        tlv::put(
            &mut fields,
            kind::NONCE,
            &self
                .nonce
                .unwrap_or_else(|| fastrand::u32(..).to_be_bytes()),
        );
        if let Some(lifetime) = self.lifetime {
            tlv::put_integer(
                &mut fields,
                kind::INTEREST_LIFETIME,
                lifetime.as_millis() as u64,
            );
        }
        if let Some(hops) = self.hop_limit {
            tlv::put(&mut fields, kind::HOP_LIMIT, &[hops]);
        }
        tlv::wrap(kind::INTEREST, &fields)
    }
}
