//! The status datasets. Origins and other nodes appear as permanent faces, with their routes.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use cluster::Sender;
use ndn::management::dataset::{self, FaceStatus, ForwarderStatus, Route, Traffic};
use ndn::management::{Request, status};
use ndn::{MAX_PACKET_BYTES, Name};
use router_common::tlv::kind::GENERIC_COMPONENT;

use super::Refusal;
use crate::counters::Counter;
use crate::stream::Context;

const FIRST_ORIGIN_FACE: u64 = 1000;
const FIRST_NODE_FACE: u64 = 8000;
/// NFD's numbers for who made a route.
const BY_CLIENT: u64 = 65;
const STATIC: u64 = 255;

type Make = fn(&Context, &[u8]) -> Result<Vec<u8>, Refusal>;

fn maker(request: Request<'_>) -> Option<Make> {
    Some(match (request.module, request.verb) {
        (b"status", b"general") => |context, _| Ok(general(context).encode()),
        (b"faces", b"list") => {
            |context, _| Ok(faces(context).iter().flat_map(FaceStatus::encode).collect())
        }
        (b"faces", b"query") => query,
        (b"faces", b"channels") => |context, _| {
            Ok(context
                .channels
                .iter()
                .flat_map(|uri| dataset::channel(uri))
                .collect())
        },
        (b"rib", b"list") => |context, _| Ok(entries(context, dataset::rib_entry)),
        (b"fib", b"list") => |context, _| Ok(entries(context, dataset::fib_entry)),
        (b"cs", b"info") => |context, _| Ok(cs_info(context)),
        (b"strategy-choice", b"list") => |context, _| Ok(strategy(context)),
        _ => return None,
    })
}

pub(super) fn exists(request: Request<'_>) -> bool {
    maker(request).is_some()
}

pub(super) fn make(context: &Context, request: Request<'_>) -> Result<Vec<u8>, Refusal> {
    let cause = "hashroute takes only rib/register and rib/unregister; origins and the strategy are set in its cluster file";
    maker(request).ok_or((status::NOT_IMPLEMENTED, cause.to_owned()))?(context, request.argument)
}

fn total(context: &Context, counters: &[Counter]) -> u64 {
    let of_shards = |&counter| {
        context
            .shards
            .iter()
            .map(move |shard| shard.counters.get(counter))
    };
    counters.iter().flat_map(of_shards).sum()
}

fn store_stats(context: &Context) -> cache_store::Stats {
    (context.core.store())
        .map(cache_store::Store::stats)
        .unwrap_or_default()
}

fn general(context: &Context) -> ForwarderStatus {
    let total = |counters: &[Counter]| total(context, counters);
    let waiting = context
        .shards
        .iter()
        .map(|shard| shard.counters.waiting.load(Relaxed));
    ForwarderStatus {
        version: concat!("hashroute ", env!("CARGO_PKG_VERSION")).to_owned(),
        started_ms: context.started_ms,
        now_ms: cache_store::now_ms(),
        fib_entries: routes(context).len() as u64,
        pit_entries: waiting.sum(),
        cs_entries: store_stats(context).entries,
        received: Traffic {
            interests: total(&[Counter::Requests, Counter::MemberRequests]),
            data: total(&[Counter::DataReceived]),
            nacks: total(&[Counter::NacksReceived]),
            bytes: 0,
        },
        sent: Traffic {
            interests: total(&[Counter::OriginFetches, Counter::MemberFetches]),
            data: total(&[Counter::DataSent]),
            nacks: total(&[Counter::Nacks]),
            bytes: 0,
        },
        satisfied: total(&[Counter::Hits, Counter::DataReceived]),
        unsatisfied: total(&[Counter::Expired, Counter::Nacks]),
    }
}

fn faces(context: &Context) -> Vec<FaceStatus> {
    let routing = context.routing.get();
    let (config, me) = (routing.snapshot.config(), routing.snapshot.me());
    let uri = |at: SocketAddr| format!("udp{}://{at}", if at.is_ipv4() { 4 } else { 6 });
    let permanent = |(id, address)| FaceStatus {
        id,
        uri: uri(address),
        local_uri: uri(config.node(me).listen),
        is_permanent: true,
        ..FaceStatus::default()
    };
    let origins = (FIRST_ORIGIN_FACE..).zip(routing.fib.origins().iter().copied());
    let nodes = (FIRST_NODE_FACE..).zip(config.nodes.iter().map(|node| node.listen));
    let others = nodes.filter(|&(id, _)| id != FIRST_NODE_FACE + u64::from(me));
    let connections = context.applications.faces.all();
    let connected = connections.iter().map(|connection| connection.status());
    origins
        .chain(others)
        .map(permanent)
        .chain(connected)
        .collect()
}

fn query(context: &Context, filter: &[u8]) -> Result<Vec<u8>, Refusal> {
    let mut records = Vec::new();
    for face in faces(context) {
        let malformed = |_| (status::BAD_REQUEST, "malformed FaceQueryFilter".to_owned());
        if face.matches(filter).map_err(malformed)? {
            records.extend(face.encode());
        }
    }
    Ok(records)
}

fn routes(context: &Context) -> BTreeMap<Vec<u8>, Vec<Route>> {
    let (routing, rib, now) = (
        context.routing.get(),
        &context.applications.rib,
        Instant::now(),
    );
    let mut routes = BTreeMap::<_, Vec<_>>::new();
    let mut add = |prefix: &[u8], route| routes.entry(prefix.to_vec()).or_default().push(route);
    let lasting = |face, origin, cost| Route {
        face,
        origin,
        cost,
        flags: 1,
        expiration_ms: None,
    };
    for (prefix, own) in rib.own.read().iter() {
        for route in own {
            let left = route.expires.map(|time| (time - now).as_millis() as u64);
            let route = Route {
                flags: route.flags,
                expiration_ms: left,
                ..lasting(route.face, route.origin, route.cost)
            };
            add(prefix, route);
        }
    }
    let learnt = rib.learnt.read();
    for prefix in learnt.prefixes() {
        for (address, cost) in learnt.get(prefix, now) {
            if let Some(Sender::Node(node)) = routing.snapshot.members.sender(address)
                && routing.snapshot.routes().is_up(node)
            {
                add(
                    prefix,
                    lasting(FIRST_NODE_FACE + u64::from(node), BY_CLIENT, cost),
                );
            }
        }
    }
    for (prefix, entry) in routing.fib.entries() {
        for (cost, origin) in (0..).zip(&entry.origins) {
            let index = routing
                .fib
                .origins()
                .partition_point(|other| other < origin);
            add(
                prefix,
                lasting(FIRST_ORIGIN_FACE + index as u64, STATIC, cost),
            );
        }
    }
    routes
}

fn entries(context: &Context, entry: fn(&[u8], &[Route]) -> Vec<u8>) -> Vec<u8> {
    let routes = routes(context);
    (routes
        .iter()
        .flat_map(|(prefix, routes)| entry(prefix, routes)))
    .collect()
}

/// NFD's capacity is in packets, so this gives how many of the largest fit.
fn cs_info(context: &Context) -> Vec<u8> {
    let store = store_stats(context);
    let [hits, misses] = [Counter::Hits, Counter::Misses].map(|one| total(context, &[one]));
    dataset::cs_info(
        store.capacity / MAX_PACKET_BYTES as u64,
        store.entries,
        hits,
        misses,
    )
}

fn strategy(context: &Context) -> Vec<u8> {
    let kind = context.core.snapshot().config().strategy.to_string();
    let add = |name: Name, part: &str| name.with(GENERIC_COMPONENT, part.as_bytes());
    let name = ["localhost", "hashroute", "strategy", &kind].into_iter();
    dataset::strategy_choice(&Name::default(), &name.fold(Name::default(), add))
}
