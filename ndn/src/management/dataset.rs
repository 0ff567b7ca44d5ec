//! The records of the status datasets. Each dataset is its records, one after another.

use super::command::{COST, EXPIRATION_PERIOD, FACE_ID, FLAGS, ORIGIN};
use crate::tlv::{self, kind::NAME};
use crate::{Malformed, Name};

// Each dataset numbers its own elements from 128.
const RECORD: u32 = 128;
const NEXT_HOP: u32 = 129;
const STRATEGY: u32 = 107;
const URI: u32 = 114;
const LOCAL_URI: u32 = 129;
const CHANNEL: u32 = 130;
const URI_SCHEME: u32 = 131;
const SCOPE: u32 = 132;
const PERSISTENCY: u32 = 133;
const LINK_TYPE: u32 = 134;
const FACE_FILTER: u32 = 150;
const POINT_TO_POINT: u64 = 0;

fn put_numbers(out: &mut Vec<u8>, numbers: impl IntoIterator<Item = (u32, u64)>) {
    (numbers.into_iter()).for_each(|(kind, value)| tlv::put_integer(out, kind, value));
}

/// What has gone one way.
#[derive(Clone, Copy, Debug, Default)]
#[allow(missing_docs)]
pub struct Traffic {
    pub interests: u64,
    pub data: u64,
    pub nacks: u64,
    pub bytes: u64,
}

fn put_packets(out: &mut Vec<u8>, received: Traffic, sent: Traffic) {
    let counts = |way: Traffic| [way.interests, way.data, way.nacks];
    put_numbers(out, [144, 145, 151].into_iter().zip(counts(received)));
    put_numbers(out, [146, 147, 152].into_iter().zip(counts(sent)));
}

/// `status/general`. Times are milliseconds since 1970.
#[derive(Clone, Debug, Default)]
#[allow(missing_docs)]
pub struct ForwarderStatus {
    pub version: String,
    pub started_ms: u64,
    pub now_ms: u64,
    pub fib_entries: u64,
    pub pit_entries: u64,
    pub cs_entries: u64,
    pub received: Traffic,
    pub sent: Traffic,
    pub satisfied: u64,
    pub unsatisfied: u64,
}

impl ForwarderStatus {
    /// The whole dataset. There is no name tree, and measurements are not by name, so both are 0.
    pub fn encode(&self) -> Vec<u8> {
        let mut out = tlv::wrap(RECORD, self.version.as_bytes());
        let tables = [0, self.fib_entries, self.pit_entries, 0, self.cs_entries];
        let numbers = [self.started_ms, self.now_ms].into_iter().chain(tables);
        put_numbers(&mut out, (129..).zip(numbers));
        put_packets(&mut out, self.received, self.sent);
        put_numbers(&mut out, [(153, self.satisfied), (154, self.unsatisfied)]);
        out
    }
}

/// One record of `faces/list` or `faces/query`.
#[derive(Clone, Debug, Default)]
pub struct FaceStatus {
    /// Its number.
    pub id: u64,
    /// The other end.
    pub uri: String,
    /// This end.
    pub local_uri: String,
    /// Whether it may use `/localhost`.
    pub is_local: bool,
    /// Whether it is configured, and did not connect by itself.
    pub is_permanent: bool,
    /// What has come by it.
    pub received: Traffic,
    /// What has left by it.
    pub sent: Traffic,
}

impl FaceStatus {
    fn traits(&self) -> [(u32, u64); 3] {
        [
            (SCOPE, self.is_local.into()),
            (PERSISTENCY, if self.is_permanent { 2 } else { 1 }),
            (LINK_TYPE, POINT_TO_POINT),
        ]
    }

    /// The record.
    pub fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        tlv::put_integer(&mut out, FACE_ID, self.id);
        tlv::put(&mut out, URI, self.uri.as_bytes());
        tlv::put(&mut out, LOCAL_URI, self.local_uri.as_bytes());
        put_numbers(&mut out, self.traits());
        put_packets(&mut out, self.received, self.sent);
        let (received, sent) = (self.received.bytes, self.sent.bytes);
        put_numbers(&mut out, [(148, received), (149, sent), (FLAGS, 0)]);
        tlv::wrap(RECORD, &out)
    }

    /// Whether it meets every condition in the filter of a `faces/query`.
    pub fn matches(&self, filter: &[u8]) -> Result<bool, Malformed> {
        let (mut conditions, mut is_match) = (tlv::only(filter, FACE_FILTER)?, true);
        while !conditions.is_empty() {
            let (kind, value) = tlv::take(&mut conditions)?;
            let has_scheme =
                |uri: &&String| uri.split(':').next().map(str::as_bytes) == Some(value);
            is_match &= match kind {
                FACE_ID => tlv::integer(value)? == self.id,
                URI => value == self.uri.as_bytes(),
                LOCAL_URI => value == self.local_uri.as_bytes(),
                URI_SCHEME => [&self.uri, &self.local_uri].iter().any(has_scheme),
                SCOPE | PERSISTENCY | LINK_TYPE => {
                    self.traits().contains(&(kind, tlv::integer(value)?))
                }
                _ => true,
            };
        }
        Ok(is_match)
    }
}

/// One way to a prefix.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "they are those of `ControlParameters`")]
pub struct Route {
    pub face: u64,
    pub origin: u64,
    pub cost: u64,
    pub flags: u64,
    pub expiration_ms: Option<u64>,
}

/// One record of `rib/list`.
pub fn rib_entry(prefix: &[u8], routes: &[Route]) -> Vec<u8> {
    entry(prefix, routes, |out, route| {
        put_numbers(out, [(FACE_ID, route.face), (ORIGIN, route.origin)]);
        put_numbers(out, [(COST, route.cost), (FLAGS, route.flags)]);
        put_numbers(out, route.expiration_ms.map(|ms| (EXPIRATION_PERIOD, ms)));
    })
}

/// One record of `fib/list`.
pub fn fib_entry(prefix: &[u8], routes: &[Route]) -> Vec<u8> {
    entry(prefix, routes, |out, route| {
        put_numbers(out, [(FACE_ID, route.face), (COST, route.cost)]);
    })
}

fn entry(prefix: &[u8], routes: &[Route], put: impl Fn(&mut Vec<u8>, &Route)) -> Vec<u8> {
    let mut out = tlv::wrap(NAME, prefix);
    for route in routes {
        let mut fields = Vec::new();
        put(&mut fields, route);
        tlv::put(&mut out, NEXT_HOP, &fields);
    }
    tlv::wrap(RECORD, &out)
}

/// One record of `faces/channels`.
pub fn channel(local_uri: &str) -> Vec<u8> {
    tlv::wrap(CHANNEL, &tlv::wrap(LOCAL_URI, local_uri.as_bytes()))
}

/// `cs/info`, of a store that admits and serves.
pub fn cs_info(capacity: u64, entries: u64, hits: u64, misses: u64) -> Vec<u8> {
    let mut out = Vec::new();
    put_numbers(&mut out, [(131, capacity), (FLAGS, 0b11), (135, entries)]);
    put_numbers(&mut out, [(129, hits), (130, misses)]);
    tlv::wrap(RECORD, &out)
}

/// One record of `strategy-choice/list`.
pub fn strategy_choice(prefix: &Name, strategy: &Name) -> Vec<u8> {
    let mut out = tlv::wrap(NAME, prefix.as_bytes());
    tlv::put(&mut out, STRATEGY, &tlv::wrap(NAME, strategy.as_bytes()));
    tlv::wrap(RECORD, &out)
}
