//! One shard's loop: receive a batch, work through it, and send what that has queued.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use cache_node::{Core, Latest};
use router_common::header::{MAGIC, kind};

use super::demux::Demux;
use crate::applications::Applications;
use crate::batch::Batch;
use crate::counters::Counter;
use crate::face::FaceSet;
use crate::forwarder::{Dispatcher, Forwarder};
use crate::mailbox::Message;
use crate::routing::Routing;
use crate::shard_handle::{ShardHandle, Shards};
use crate::transport::{Arrival, Inbox, Receiver, Sockets, Transport};

const LONGEST_SLEEP: Duration = Duration::from_secs(1);
/// How soon to try again when the device would not take all of the `AF_XDP` frames.
const RETRY_XSK: Duration = Duration::from_micros(200);

/// Serves until `is_stopped`. Calls `started` once it is ready to receive.
pub(super) fn run(
    core: &Arc<Core>,
    mut routing: Latest<Routing>,
    shards: &Shards,
    applications: &Applications,
    transport: Transport,
    is_stopped: &AtomicBool,
    started: impl FnOnce(),
) {
    let own = shards.own();
    let mut demux = Demux::new(core, shards, forwarder(core, shards, transport));
    // After the transport, so that it is dropped before the sockets that it watches.
    let mut receiver = demux.transport().receiver(own.mailbox.waker());
    (own.io_uring).store(matches!(receiver, Receiver::Uring(_)), Relaxed);
    started();
    let (mut messages, mut inbox) = (Vec::new(), Inbox::default());
    let mut longest_sleep = LONGEST_SLEEP;
    while !is_stopped.load(Relaxed) {
        let until_due =
            (demux.forwarder.next_due()).map(|due| due.saturating_duration_since(Instant::now()));
        inbox.clear();
        receiver.receive(
            until_due.unwrap_or(longest_sleep).min(longest_sleep),
            &mut inbox,
        );
        let has_more = receive_from_xsks(demux.transport(), core, own, &mut inbox);
        // Taken after the wait, which may have been long.
        let routing = routing.get();
        let batch = Batch::new(&routing.snapshot, &routing.fib, applications, &own.counters);
        demux.transport().follow(&routing.reply_paths);
        demux.transport().watch_queues(batch.now);
        demux.receive_all(&batch, &inbox);
        own.mailbox.collect(&mut messages);
        for message in messages.drain(..) {
            demux.take_message(&batch, message);
        }
        demux.forwarder.time_out(&batch);
        // Before anything is sent, so that a node told to stop knows of every fetch under way.
        (own.counters.waiting).store(demux.forwarder.waiting() as u64, Relaxed);
        longest_sleep = match (has_more, demux.transport().flush(&batch)) {
            (true, _) => Duration::ZERO,
            (_, true) => RETRY_XSK,
            _ => LONGEST_SLEEP,
        };
    }
}

fn forwarder(core: &Arc<Core>, shards: &Shards, transport: Transport) -> Forwarder<FaceSet> {
    let all = shards.all.clone();
    let post = move |shard: usize, task| all[shard].mailbox.post(Message::Task(task));
    let dispatcher = Dispatcher::new(shards.own_index, shards.all.len(), post);
    let (demand, prefix_entries) = (
        shards.own().demand.clone(),
        shards.own().prefix_entries.clone(),
    );
    Forwarder::new(
        FaceSet::new(transport),
        core,
        demand,
        prefix_entries,
        dispatcher,
    )
}

/// Adds one batch, and counts it for the guard. Says whether more may be waiting.
fn receive_from_xsks(
    transport: &mut Transport,
    core: &Core,
    own: &ShardHandle,
    inbox: &mut Inbox,
) -> bool {
    let Some(xsks) = transport.xsks() else {
        return false;
    };
    let mut arrived = [0; 2];
    let take = |datagram: Result<(SocketAddr, &[u8]), Option<IpAddr>>| match datagram {
        Ok((from, bytes)) => {
            own.counters.count(Counter::AfXdpReceived);
            arrived[usize::from(matches!(bytes, [MAGIC, _, kind::PROBE, ..]))] += 1;
            let arrival = Arrival {
                socket: Sockets::LISTENER,
                from,
                local: None,
            };
            inbox.push(arrival, bytes, None);
        }
        Err(sender) => {
            own.counters.count(Counter::Malformed);
            // AF_XDP may be what spoils a client's packets, but a stranger's prove nothing.
            let is_known = |ip| core.snapshot().members.may_answer(ip);
            arrived[0] += u64::from(!sender.is_some_and(is_known));
        }
    };
    let has_more = xsks.receive(take);
    for (total, more) in own.xsk.arrived.iter().zip(arrived) {
        if more > 0 {
            total.fetch_add(more, Relaxed);
        }
    }
    has_more
}
