//! The thread that probes the other nodes, publishes a snapshot when their health changes, and runs
//! an idle strategy's timers.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::Instant;

use parking_lot::Mutex;

use crate::core::Core;
use crate::membership::Membership;
use crate::strategy::StrategyDriver;

/// Runs until the node has stopped.
pub(crate) fn run(core: &Arc<Core>, membership: &Mutex<Membership>) {
    core.monitor.get_or_init(thread::current);
    let (mut strategy, lifecycle) = (StrategyDriver::new(core.clone()), core.lifecycle());
    let mut round_ends = None;
    while !lifecycle.stopped.load(Relaxed) {
        let mut membership = membership.lock();
        let now = Instant::now();
        if round_ends.take_if(|end| *end <= now).is_some() {
            membership.watch.end_round();
        }
        let end = *round_ends.get_or_insert_with(|| {
            membership.probe(core.sealer());
            now + membership.config().health.interval.0
        });
        membership.watch.take_news();
        if membership.follow_health() {
            core.publish(membership.snapshot());
        }
        lifecycle
            .settled
            .fetch_or(membership.watch.is_settled(), Relaxed);
        drop(membership);
        strategy.maintain();
        thread::park_timeout(end.saturating_duration_since(Instant::now()));
    }
}
