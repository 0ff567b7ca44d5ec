//! NDNLPv2: the headers around a packet on one link.

use router_common::packet::MAX_TOKEN_BYTES;
use router_common::tlv::is_ignorable_link_header;

use crate::Malformed;
use crate::tlv::{self, kind};

/// Nack reasons.
pub mod nack {
    /// The forwarder is overloaded.
    pub const CONGESTION: u64 = 50;
    /// The Nonce was seen before, so the Interest is looping.
    pub const DUPLICATE: u64 = 100;
    /// There is nowhere to forward to.
    pub const NO_ROUTE: u64 = 150;
}

const NO_CACHE: u64 = 1;
/// The most bytes that headers add to one link fragment.
const FRAGMENT_OVERHEAD_BYTES: usize = 90;

/// A `PitToken`, empty if the requester sent none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PitToken {
    len: u8,
    bytes: [u8; MAX_TOKEN_BYTES],
}

impl PitToken {
    /// The token with these bytes, if there are at most 32.
    pub fn new(value: &[u8]) -> Option<Self> {
        let mut token = Self {
            len: value.len() as u8,
            ..Self::default()
        };
        token.bytes.get_mut(..value.len())?.copy_from_slice(value);
        Some(token)
    }

    /// The token's bytes.
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes[..usize::from(self.len)]
    }
}

/// The link headers that concern a whole packet.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Headers {
    /// The requester's token.
    pub token: PitToken,
    /// The reason, if the packet is a Nack.
    pub nack: Option<u64>,
    /// Whether the Data must not be cached.
    pub no_cache: bool,
    /// Whether a queue on its way has asked the consumer to slow down.
    pub congestion_mark: bool,
}

/// A fragment's place in its packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fragment {
    /// The fragment's sequence number, which its neighbours continue.
    pub sequence: Option<u64>,
    /// Its index, from 0.
    pub index: u64,
    /// The number of fragments.
    pub count: u64,
}

/// A datagram: a bare packet or an `LpPacket`.
#[derive(Clone, Copy, Debug)]
pub struct LpPacket<'a> {
    /// The link headers.
    pub headers: Headers,
    /// Set if `payload` is only a fragment of a packet.
    pub fragment: Option<Fragment>,
    /// Set if the sender wants an [`ack`] of this datagram.
    pub tx_sequence: Option<[u8; 8]>,
    /// The network packet, empty if the link is idle.
    pub payload: &'a [u8],
}

impl<'a> LpPacket<'a> {
    /// Parses a datagram's link layer. The payload is not looked into.
    pub fn parse(datagram: &'a [u8]) -> Result<Self, Malformed> {
        let mut lp_packet = Self {
            headers: Headers::default(),
            fragment: None,
            tx_sequence: None,
            payload: datagram,
        };
        if *datagram.first().ok_or(Malformed)? != kind::LP_PACKET as u8 {
            return Ok(lp_packet);
        }
        lp_packet.payload = &[];
        let mut fragment = Fragment {
            sequence: None,
            index: 0,
            count: 1,
        };
        let mut fields = tlv::only(datagram, kind::LP_PACKET)?;
        while !fields.is_empty() {
            let (kind, value) = tlv::take(&mut fields)?;
            match kind {
                kind::FRAGMENT if fields.is_empty() && !value.is_empty() => {
                    lp_packet.payload = value;
                }
                kind::SEQUENCE => fragment.sequence = Some(tlv::integer(value)?),
                kind::FRAG_INDEX => fragment.index = tlv::integer(value)?,
                kind::FRAG_COUNT => fragment.count = tlv::integer(value)?,
                kind::PIT_TOKEN if !value.is_empty() => {
                    lp_packet.headers.token = PitToken::new(value).ok_or(Malformed)?;
                }
                kind::NACK => {
                    lp_packet.headers.nack =
                        Some(nested_integer(value, kind::NACK_REASON).unwrap_or(0));
                }
                kind::CACHE_POLICY => {
                    lp_packet.headers.no_cache =
                        nested_integer(value, kind::CACHE_POLICY_TYPE)? == NO_CACHE;
                }
                kind::CONGESTION_MARK => {
                    lp_packet.headers.congestion_mark = value.iter().any(|&byte| byte != 0);
                }
                kind::TX_SEQUENCE => lp_packet.tx_sequence = value.try_into().ok(),
                // Simulators and python-ndn know a hop count, which means nothing here.
                kind::HOP_COUNT => {}
                other if is_ignorable_link_header(other) => {}
                _ => return Err(Malformed),
            }
        }
        lp_packet.fragment = (fragment.count != 1 || fragment.index != 0).then_some(fragment);
        Ok(lp_packet)
    }
}

/// The idle packet that acknowledges the datagram with this `TxSequence`.
pub fn ack(tx_sequence: [u8; 8]) -> Vec<u8> {
    tlv::wrap(kind::LP_PACKET, &tlv::wrap(kind::ACK, &tx_sequence))
}

fn nested_integer(value: &[u8], kind: u32) -> Result<u64, Malformed> {
    tlv::integer(tlv::only(value, kind)?)
}

impl Headers {
    fn size(&self) -> usize {
        let nested = |outer, value| tlv::size(outer, tlv::size(outer + 1, tlv::integer_len(value)));
        let token = self.token.as_bytes();
        (if token.is_empty() {
            0
        } else {
            tlv::size(kind::PIT_TOKEN, token.len())
        }) + self.nack.map_or(0, |reason| nested(kind::NACK, reason))
            + if self.no_cache {
                nested(kind::CACHE_POLICY, NO_CACHE)
            } else {
                0
            }
            + usize::from(self.congestion_mark) * tlv::size(kind::CONGESTION_MARK, 1)
    }

    fn put(&self, out: &mut Vec<u8>) {
        // Each of these headers holds one number, whose type is the next one up.
        let put_nested = |out: &mut Vec<u8>, outer, value| {
            tlv::put_head(out, outer, tlv::size(outer + 1, tlv::integer_len(value)));
            tlv::put_integer(out, outer + 1, value);
        };
        if !self.token.as_bytes().is_empty() {
            tlv::put(out, kind::PIT_TOKEN, self.token.as_bytes());
        }
        if let Some(reason) = self.nack {
            put_nested(out, kind::NACK, reason);
        }
        if self.no_cache {
            put_nested(out, kind::CACHE_POLICY, NO_CACHE);
        }
        if self.congestion_mark {
            tlv::put_integer(out, kind::CONGESTION_MARK, 1);
        }
    }

    /// Appends what goes before a packet of `packet_len` bytes: nothing, if there are no headers.
    #[inline]
    pub fn put_head(&self, out: &mut Vec<u8>, packet_len: usize) {
        let headers = self.size();
        if headers > 0 {
            tlv::put_head(
                out,
                kind::LP_PACKET,
                headers + tlv::size(kind::FRAGMENT, packet_len),
            );
            self.put(out);
            tlv::put_head(out, kind::FRAGMENT, packet_len);
        }
    }

    /// Whether `packet` has room for optional headers too. Peers refuse over 8,800 bytes in all.
    #[inline]
    pub fn has_room_beside(&self, packet: &[u8]) -> bool {
        const OTHER_HEADER_BYTES: usize = 33;
        packet.len() + self.token.as_bytes().len() + OTHER_HEADER_BYTES <= crate::MAX_PACKET_BYTES
    }

    /// `packet` under these headers.
    pub fn frame(&self, packet: &[u8]) -> Vec<u8> {
        let mut out = Vec::new();
        self.put_head(&mut out, packet.len());
        out.extend_from_slice(packet);
        out
    }

    /// `packet` as link fragments of at most `max_bytes` each, numbered from `first_sequence`.
    pub fn fragments(
        &self,
        packet: &[u8],
        max_bytes: usize,
        first_sequence: u64,
    ) -> impl Iterator<Item = Vec<u8>> {
        let fragments = packet.chunks(max_bytes.saturating_sub(FRAGMENT_OVERHEAD_BYTES).max(1));
        let count = fragments.len() as u64;
        (0..).zip(fragments).map(move |(index, fragment)| {
            let mut fields = tlv::wrap(
                kind::SEQUENCE,
                &first_sequence.wrapping_add(index).to_be_bytes(),
            );
            tlv::put_integer(&mut fields, kind::FRAG_INDEX, index);
            tlv::put_integer(&mut fields, kind::FRAG_COUNT, count);
            if index == 0 {
                self.put(&mut fields);
            }
            tlv::put(&mut fields, kind::FRAGMENT, fragment);
            tlv::wrap(kind::LP_PACKET, &fields)
        })
    }
}
