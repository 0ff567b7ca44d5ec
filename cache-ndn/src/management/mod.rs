//! Answers NFD's management protocol, so that NDN applications and `nfdc` work unchanged.

mod datasets;
mod routes;

use std::collections::VecDeque;

use ndn::management::{Request, response, status};
use ndn::{DataBuilder, Interest, MAX_PACKET_BYTES, Name, name};
use router_common::tlv::kind::{SEGMENT_COMPONENT, VERSION_COMPONENT};

use crate::applications::StreamFace;
use crate::counters::Counter;
use crate::stream::Context;

const SEGMENT_BYTES: usize = 4400;
const FRESHNESS_MS: u64 = 1000;
/// `nfdc status report` reads seven at once.
const MAX_OPEN_DATASETS: usize = 8;
const NOT_LOCAL: &str = "only local faces may manage hashroute: use its Unix socket, or connect from loopback as a user who may open that";

/// A status code, and the cause.
type Refusal = (u64, String);

/// One face's dealings with management.
#[derive(Default)]
pub(crate) struct Session {
    /// The datasets that it has lately begun to read, by their versioned names.
    open: VecDeque<(Name, Vec<u8>)>,
    last_version: u64,
}

impl Session {
    /// The Data that answers the Interest, or `None` for a Nack.
    pub(crate) fn answer(
        &mut self,
        context: &Context,
        face: StreamFace,
        interest: &Interest<'_>,
        request: Request<'_>,
    ) -> Option<Vec<u8>> {
        let name = Name::from_bytes(interest.name).ok()?;
        let content = match (request.module, request.verb) {
            // A subscriber backs off from a Nack, but asks again at once after any Data.
            (b"faces", b"events") => return None,
            _ if !face.is_local => Err((status::FORBIDDEN, NOT_LOCAL.to_owned())),
            (b"rib", b"register") => routes::register(context, face.id, request.argument),
            (b"rib", b"unregister") => routes::unregister(context, face.id, request.argument),
            _ if has_version(&name) && datasets::exists(request) => return self.segment(&name),
            _ => match datasets::make(context, request) {
                Ok(dataset) => return self.first_segment(name, dataset),
                Err(refusal) => Err(refusal),
            },
        };
        let content = content.unwrap_or_else(|(code, cause)| {
            context.applications.counters.count(Counter::CommandRefused);
            response(code, &cause, None)
        });
        data(&name, None, &content)
    }

    fn first_segment(&mut self, name: Name, dataset: Vec<u8>) -> Option<Vec<u8>> {
        self.last_version = cache_store::now_ms().max(self.last_version + 1);
        let versioned = name.with_number(VERSION_COMPONENT, self.last_version);
        let first = segment(&versioned, &dataset, 0);
        if self.open.len() == MAX_OPEN_DATASETS {
            self.open.pop_front();
        }
        self.open.push_back((versioned, dataset));
        first
    }

    fn segment(&self, name: &Name) -> Option<Vec<u8>> {
        self.open.iter().find_map(|(versioned, dataset)| {
            let number = match name.as_bytes().strip_prefix(versioned.as_bytes())? {
                [] => 0,
                [kind, 1, number] if u32::from(*kind) == SEGMENT_COMPONENT => (*number).into(),
                [kind, 2, high, low] if u32::from(*kind) == SEGMENT_COMPONENT => {
                    u16::from_be_bytes([*high, *low]).into()
                }
                _ => return None,
            };
            segment(versioned, dataset, number)
        })
    }
}

fn has_version(name: &Name) -> bool {
    name::components(name.as_bytes()).any(|(kind, _)| kind == VERSION_COMPONENT)
}

fn segment(versioned: &Name, dataset: &[u8], number: usize) -> Option<Vec<u8>> {
    let last = dataset.len().saturating_sub(1) / SEGMENT_BYTES;
    let content = dataset
        .chunks(SEGMENT_BYTES)
        .nth(number)
        .unwrap_or_default();
    let name = versioned
        .clone()
        .with_number(SEGMENT_COMPONENT, number as u64);
    data(&name, Some(last as u64), content).filter(|_| number <= last)
}

fn data(name: &Name, final_segment: Option<u64>, content: &[u8]) -> Option<Vec<u8>> {
    let builder = DataBuilder {
        freshness_ms: Some(FRESHNESS_MS),
        final_segment,
    };
    Some(builder.encode(name, content)).filter(|wire| wire.len() <= MAX_PACKET_BYTES)
}
