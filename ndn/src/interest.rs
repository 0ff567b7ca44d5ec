//! Interest packets.

use std::time::Duration;

use router_common::tlv::is_critical;
use sha2::{Digest, Sha256};

use crate::tlv::{self, kind};
use crate::{Data, MAX_PACKET_BYTES, Malformed, Name, name};

const DEFAULT_LIFETIME_MS: u64 = 4000;
/// Wraps a preference and a name, in the forwarding hints of libraries from before 2022.
const DELEGATION: u32 = 31;
const PREFERENCE: u32 = 30;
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
    /// The value of the `ForwardingHint`, or nothing. See [`Self::hints`].
    pub forwarding_hint: &'a [u8],
    /// The size of `ApplicationParameters` and all that follows it, or 0.
    parameters_bytes: u16,
    /// Whether it has a parameters digest or a signature.
    needs_parameters: bool,
}

/// What a forwarder changes in an Interest that it sends on.
#[derive(Clone, Copy, Debug)]
pub struct Forwarding {
    /// The Nonce.
    pub nonce: [u8; 4],
    /// The lifetime.
    pub lifetime_ms: u64,
    /// Taken off its `HopLimit`.
    pub hops: u8,
}

impl<'a> Interest<'a> {
    /// Parses exactly one Interest.
    pub fn parse(wire: &'a [u8]) -> Result<Self, Malformed> {
        let mut fields = tlv::only(wire, kind::INTEREST)?;
        let (kind::NAME, full_name) = tlv::take(&mut fields)? else {
            return Err(Malformed);
        };
        let needs_parameters = name::count_parameters_digests(full_name)? > 0;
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
            forwarding_hint: &[],
            parameters_bytes: 0,
            needs_parameters,
        };
        tlv::ordered(fields, &FIELD_ORDER, |kind, value, bytes_after| {
            interest.set(kind, value, bytes_after)
        })?;
        Ok(interest)
    }

    fn set(&mut self, kind: u32, value: &'a [u8], bytes_after: usize) -> Result<(), Malformed> {
        match (kind, value) {
            (kind::CAN_BE_PREFIX, []) => self.can_be_prefix = true,
            (kind::MUST_BE_FRESH, []) => self.must_be_fresh = true,
            (kind::FORWARDING_HINT, _) => {
                validate_hint(value)?;
                self.forwarding_hint = value;
            }
            (kind::INTEREST_SIGNATURE_INFO | kind::INTEREST_SIGNATURE_VALUE, _) => {
                self.needs_parameters = true;
            }
            (kind::NONCE, &[a, b, c, d]) => self.nonce = Some([a, b, c, d]),
            (kind::INTEREST_LIFETIME, _) => self.lifetime_ms = tlv::integer(value)?,
            (kind::HOP_LIMIT, &[hops]) => self.hop_limit = Some(hops),
            (kind::APPLICATION_PARAMETERS, _) => {
                self.parameters_bytes = (tlv::size(kind, value.len()) + bytes_after) as u16;
            }
            (kind::CAN_BE_PREFIX | kind::MUST_BE_FRESH | kind::NONCE | kind::HOP_LIMIT, _) => {
                return Err(Malformed);
            }
            _ => {}
        }
        Ok(())
    }

    /// Whether its name has just one parameters digest, which is right, or it has neither that nor
    /// parameters. Only then does the name stand for the parameters.
    #[inline]
    pub fn has_valid_parameters_digest(&self) -> bool {
        if self.parameters_bytes == 0 {
            return !self.needs_parameters;
        }
        let covered = &self.wire[self.wire.len() - usize::from(self.parameters_bytes)..];
        let right = Sha256::digest(covered);
        // ndn-cxx leaves these out of the digest if they come late, and then disagrees.
        let is_late = |(kind, _)| matches!(kind, kind::HOP_LIMIT | kind::APPLICATION_PARAMETERS);
        !tlv::elements(covered).skip(1).any(is_late)
            && name::components(self.name)
                .filter_map(|(kind, value)| (kind == kind::PARAMETERS_DIGEST).then_some(value))
                .eq([&right[..]])
    }

    /// The names in its forwarding hint, best first.
    pub fn hints(&self) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        let name = |(kind, value)| (kind == kind::NAME).then_some(value);
        tlv::elements(self.forwarding_hint).filter_map(move |(kind, value)| match kind {
            DELEGATION => tlv::elements(value).find_map(name),
            _ => name((kind, value)),
        })
    }

    /// The name's components, with any implicit digest.
    pub fn full_name(&self) -> &'a [u8] {
        self.fields().next().unwrap_or_default().1
    }

    fn fields(&self) -> impl Iterator<Item = (u32, &'a [u8])> + use<'a> {
        tlv::elements(tlv::only(self.wire, kind::INTEREST).unwrap_or_default())
    }

    /// Whether `data` has a name that this Interest asks for. Freshness is the cache's to judge.
    pub fn matches(&self, data: &Data<'_>) -> bool {
        match self.digest {
            Some(digest) => data.name == self.name && data.digest() == *digest,
            None if self.can_be_prefix => data.name.starts_with(self.name),
            None => data.name == self.name,
        }
    }

    /// The packet with `nonce`, and with `hops` taken off its `HopLimit`.
    pub fn forwarded(&self, nonce: [u8; 4], hops: u8) -> Vec<u8> {
        self.rewritten(Forwarding {
            nonce,
            lifetime_ms: self.lifetime_ms,
            hops,
        })
    }

    /// The packet as it is sent on. What `forwarding` does not change keeps its bytes.
    pub fn rewritten(&self, forwarding: Forwarding) -> Vec<u8> {
        let mut nonce = Some(forwarding.nonce);
        let mut lifetime = Some(forwarding.lifetime_ms).filter(|&ms| ms != self.lifetime_ms);
        let mut fields = Vec::with_capacity(self.wire.len() + 16);
        // Each new field goes in place of the old one, or before the first that must follow it.
        let mut put_new = |fields: &mut Vec<u8>, before: &[u32]| {
            if let Some(nonce) = nonce.take_if(|_| before.contains(&kind::NONCE)) {
                tlv::put(fields, kind::NONCE, &nonce);
            }
            if let Some(ms) = lifetime.take_if(|_| before.contains(&kind::INTEREST_LIFETIME)) {
                tlv::put_integer(fields, kind::INTEREST_LIFETIME, ms);
            }
        };
        let mut passed = 0;
        for (kind, value) in self.fields() {
            // One that is out of order means nothing, and is copied like an unknown one.
            let place = FIELD_ORDER[passed..]
                .iter()
                .position(|&known| known == kind);
            passed += place.map_or(0, |place| place + 1);
            put_new(&mut fields, &FIELD_ORDER[..passed]);
            match (place.and(Some(kind)), value) {
                (Some(kind::NONCE), _) => {}
                (Some(kind::INTEREST_LIFETIME), _)
                    if forwarding.lifetime_ms != self.lifetime_ms => {}
                (Some(kind::HOP_LIMIT), &[limit]) => {
                    tlv::put(&mut fields, kind, &[limit.saturating_sub(forwarding.hops)]);
                }
                _ => tlv::put(&mut fields, kind, value),
            }
        }
        put_new(&mut fields, &FIELD_ORDER);
        tlv::wrap(kind::INTEREST, &fields)
    }
}

/// A producer built on ndn-cxx exits on a hint that it cannot read.
fn validate_hint(mut hint: &[u8]) -> Result<(), Malformed> {
    while !hint.is_empty() {
        match tlv::take(&mut hint)? {
            (kind::NAME, name) => name::validate(name)?,
            (DELEGATION, mut fields) => {
                if fields.first() == Some(&(PREFERENCE as u8)) {
                    tlv::take(&mut fields)?;
                }
                name::validate(tlv::only(fields, kind::NAME)?)?;
            }
            (other, _) if is_critical(other) => return Err(Malformed),
            _ => {}
        }
    }
    Ok(())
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
