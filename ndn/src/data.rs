//! Data packets.

use sha2::{Digest, Sha256};

use crate::tlv::{self, kind};
use crate::{MAX_PACKET_BYTES, Malformed, Name, name};

const FIELD_ORDER: [u32; 4] = [
    kind::META_INFO,
    kind::CONTENT,
    kind::SIGNATURE_INFO,
    kind::SIGNATURE_VALUE,
];
/// A `SignatureInfo` that says `DigestSha256`.
const DIGEST_SIGNATURE_INFO: [u8; 3] = [kind::SIGNATURE_TYPE as u8, 1, 0];

/// A valid Data packet, borrowed from its bytes.
#[derive(Clone, Copy, Debug, Default)]
pub struct Data<'a> {
    /// The whole packet.
    pub wire: &'a [u8],
    /// The name's components.
    pub name: &'a [u8],
    /// What the content is: 0 for plain bytes.
    pub content_type: u64,
    /// How long it stays fresh after it arrives.
    pub freshness_ms: u64,
    /// The number of the object's last segment.
    pub final_segment: Option<u64>,
    /// The encoded component that `FinalBlockId` holds, of whatever type, or nothing.
    pub final_block_id: &'a [u8],
    /// The content.
    pub content: &'a [u8],
    signature_info: &'a [u8],
    signed: &'a [u8],
    signature: &'a [u8],
}

impl<'a> Data<'a> {
    /// Parses exactly one Data packet.
    pub fn parse(wire: &'a [u8]) -> Result<Self, Malformed> {
        let body = tlv::only(wire, kind::DATA)?;
        let mut fields = body;
        let mut data = Self {
            wire,
            name: name::take(&mut fields)?,
            ..Self::default()
        };
        let mut has_signature = false;
        tlv::ordered(fields, &FIELD_ORDER, |kind, value, bytes_after| {
            match kind {
                kind::META_INFO => data.read_meta(value)?,
                kind::CONTENT => data.content = value,
                kind::SIGNATURE_INFO => {
                    (data.signature_info, data.signed) = (value, &body[..body.len() - bytes_after]);
                }
                _ => (data.signature, has_signature) = (value, true),
            }
            Ok(())
        })?;
        let whole =
            has_signature && !data.signature_info.is_empty() && wire.len() <= MAX_PACKET_BYTES;
        if whole { Ok(data) } else { Err(Malformed) }
    }

    fn read_meta(&mut self, mut meta: &'a [u8]) -> Result<(), Malformed> {
        // Applications may add elements of their own here, so unknown ones are not fatal.
        while !meta.is_empty() {
            match tlv::take(&mut meta)? {
                (kind::CONTENT_TYPE, value) => self.content_type = tlv::integer(value)?,
                (kind::FRESHNESS_PERIOD, value) => self.freshness_ms = tlv::integer(value)?,
                (kind::FINAL_BLOCK_ID, value) => {
                    self.final_block_id = value;
                    self.final_segment = tlv::only(value, kind::SEGMENT_COMPONENT)
                        .and_then(tlv::integer)
                        .ok();
                }
                _ => {}
            }
        }
        Ok(())
    }

    /// The implicit digest.
    pub fn digest(&self) -> [u8; 32] {
        Sha256::digest(self.wire).into()
    }

    /// Whether it is signed with a plain SHA-256 digest that does not match. Other signatures need
    /// a trust schema, which is the application's.
    pub fn is_corrupt(&self) -> bool {
        let mut info = self.signature_info;
        // The type may be written in more bytes than it needs.
        let is_digest = tlv::take(&mut info).is_ok_and(|(kind, value)| {
            kind == kind::SIGNATURE_TYPE && tlv::integer(value) == Ok(0)
        });
        is_digest && Sha256::digest(self.signed)[..] != *self.signature
    }
}

/// The fields of a Data packet to send, signed with a SHA-256 digest.
#[derive(Clone, Copy, Debug, Default)]
pub struct DataBuilder {
    /// How long it stays fresh.
    pub freshness_ms: Option<u64>,
    /// The number of the object's last segment.
    pub final_segment: Option<u64>,
}

impl DataBuilder {
    /// The packet with this name and content.
    pub fn encode(&self, name: &Name, content: &[u8]) -> Vec<u8> {
        let mut meta = Vec::new();
        if let Some(freshness) = self.freshness_ms {
            tlv::put_integer(&mut meta, kind::FRESHNESS_PERIOD, freshness);
        }
        if let Some(last) = self.final_segment {
            let component = Name::default().with_number(kind::SEGMENT_COMPONENT, last);
            tlv::put(&mut meta, kind::FINAL_BLOCK_ID, component.as_bytes());
        }
        let mut body = tlv::wrap(kind::NAME, name.as_bytes());
        tlv::put(&mut body, kind::META_INFO, &meta);
        tlv::put(&mut body, kind::CONTENT, content);
        tlv::put(&mut body, kind::SIGNATURE_INFO, &DIGEST_SIGNATURE_INFO);
        let signature = Sha256::digest(&body);
        tlv::put(&mut body, kind::SIGNATURE_VALUE, &signature);
        tlv::wrap(kind::DATA, &body)
    }
}
