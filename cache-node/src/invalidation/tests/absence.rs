//! Chosen histories, which the simulation's dice seldom throw or which it would excuse.

use crate::invalidation::clock::{ANSWER_TIME, LEASE, ROUND, SILENCE};
use crate::invalidation::log::{Chunk, Gap, Log};
use crate::invalidation::peer::Ability;
use crate::invalidation::record::Record;
use crate::invalidation::replica::CatchUp;
use crate::invalidation::simulation::{LARGE_LOG, SMALL_LOG, World, address};

/// Two nodes, of which node 1 is cut off and has missed the acknowledged purge that is given.
fn with_missed_purge() -> (World, usize) {
    let mut world = World::new(1, 2, LARGE_LOG);
    world.set_cut(0, 1, true);
    let purge = world.publish(0, true, 20);
    world.run(2 * SILENCE);
    assert!(world.is_acknowledged(purge) && world.serves(1, purge));
    (world, purge)
}

fn assert_never_serves(world: &mut World, node: usize, event: usize, time: u64) {
    for elapsed in 0..time {
        world.run(1);
        assert!(!world.serves(node, event), "after {elapsed} ms");
    }
}

#[test]
fn a_healthy_cluster_acknowledges_in_two_round_trips_and_never_holds_hits_back() {
    let mut world = World::new(1, 4, LARGE_LOG);
    for turn in 0..300 {
        let event = world.publish(turn % 4, false, 50);
        for _ in 0..5 {
            world.run(1);
            assert!((0..4).all(|node| world.is_current(node)));
        }
        assert!(world.is_acknowledged(event));
    }
}

#[test]
fn a_node_that_is_back_stops_serving_within_a_few_retries() {
    let (mut world, purge) = with_missed_purge();
    world.set_cut(0, 1, false);
    world.run(10);
    assert_never_serves(&mut world, 1, purge, 20);
    assert!(world.is_current(1));
}

#[test]
fn a_node_that_hears_that_it_is_behind_serves_nothing_though_it_cannot_answer() {
    let (mut world, purge) = with_missed_purge();
    world.links[0][1].is_cut = false;
    world.run(ROUND);
    assert_never_serves(&mut world, 1, purge, 2 * SILENCE);
}

#[test]
fn standing_still_does_not_use_up_the_time_for_others_to_answer() {
    let mut world = World::new(1, 2, LARGE_LOG);
    world.pause(1, 2 * SILENCE);
    world.set_cut(0, 1, true);
    let purge = world.publish(0, true, 20);
    world.run(2 * SILENCE);
    world.pause(1, ANSWER_TIME + ROUND);
    assert!(world.is_acknowledged(purge));
    assert_never_serves(&mut world, 1, purge, ANSWER_TIME + 2 * ROUND);
    world.set_cut(0, 1, false);
    assert_never_serves(&mut world, 1, purge, LEASE);
}

#[test]
fn a_publisher_that_stood_still_waits_for_a_node_that_came_back_meanwhile() {
    let mut world = World::new(1, 3, LARGE_LOG);
    world.crash(1);
    world.run(2 * SILENCE);
    world.pause(0, ANSWER_TIME + ROUND);
    world.in_flight.clear();
    world.start(1);
    world.run(ANSWER_TIME + ROUND);
    world.pause(1, ROUND);
    let purge = world.publish(0, true, 20);
    world.run(ROUND / 2);
    assert!(world.serves(1, purge) && !world.is_acknowledged(purge));
}

#[test]
fn a_node_that_has_started_waits_out_the_lease_of_one_that_stands_still() {
    let mut world = World::new(1, 2, LARGE_LOG);
    world.crash(0);
    world.pause(1, LEASE);
    world.start(0);
    let purge = world.publish(0, true, 20);
    world.run(LEASE - ROUND);
    assert!(world.serves(1, purge) && !world.is_acknowledged(purge));
}

#[test]
fn a_node_that_has_left_is_not_waited_for() {
    let mut world = World::new(1, 2, LARGE_LOG);
    world.stop(1);
    let purge = world.publish(0, true, 20);
    world.run(3);
    assert!(world.is_acknowledged(purge));
}

#[test]
fn the_farewell_of_an_earlier_run_does_not_excuse_the_next() {
    for waits_in_socket in [false, true] {
        let mut world = World::new(1, 2, LARGE_LOG);
        world.in_flight.clear();
        world.stop(1);
        let (_, mut farewell) = world.in_flight.pop_first().unwrap();
        if waits_in_socket {
            world.pause(0, LEASE - ROUND);
        }
        world.run(1);
        world.start(1);
        world.run(LEASE - ROUND);
        world.pause(1, ROUND);
        world.deliver(farewell.remove(0));
        let purge = world.publish(0, true, 20);
        world.run(ROUND / 2);
        assert!(!world.is_acknowledged(purge));
    }
}

#[test]
fn after_a_restart_trust_grows_with_the_nodes_that_answer() {
    let mut world = World::new(1, 3, LARGE_LOG);
    world.crash(1);
    world.crash(2);
    let (change, purge) = (world.publish(0, false, 20), world.publish(0, true, 20));
    world.run(2 * SILENCE);
    world.crash(0);
    world.start(1);
    assert_never_serves(&mut world, 1, purge, LEASE);
    assert!(world.is_current(1) && world.replica(1).catch_up() == CatchUp::Alone);
    world.start(2);
    assert_never_serves(&mut world, 1, change, LEASE);
    assert_eq!(world.replica(1).catch_up(), CatchUp::Partial);
    world.converge();
}

#[test]
fn a_node_that_outslept_the_log_learns_what_kind_it_missed_and_remembers() {
    for (is_purge, gap) in [(false, Gap::Changes), (true, Gap::Purges)] {
        let mut world = World::new(1, 2, SMALL_LOG);
        world.stop(1);
        let first = world.publish(0, is_purge, 20);
        for _ in 0..=SMALL_LOG / 100 {
            world.publish(0, false, 100);
        }
        world.converge();
        assert_eq!(world.nodes[1].gaps, [gap]);
        world.stop(1);
        world.converge();
        assert!(!world.serves(1, first) && world.nodes[1].gaps.len() == 1);
    }
}

#[test]
fn a_node_catches_up_on_more_feeds_than_one_message_can_name() {
    let mut world = World::new(1, 2, LARGE_LOG);
    world.stop(1);
    for _ in 0..100 {
        world.publish(0, true, 20);
        world.stop(0);
        world.start(0);
    }
    world.run(SILENCE);
    world.start(1);
    for _ in 0..ROUND {
        world.run(1);
        assert!((0..100).all(|purge| !world.serves(1, purge)));
    }
    world.converge();
}

#[test]
fn a_node_of_the_previous_release_is_sent_nothing_and_not_waited_for() {
    let mut world = World::new(1, 2, LARGE_LOG);
    world.crash(1);
    world.run(ROUND);
    world.in_flight.clear();
    (world.replica(0)).set_ability(address(1), Ability::KeepsNone);
    let (now, replica) = (world.now, world.replica(0));
    replica.wake(now);
    let record = Record::PURGE_OF_ALL;
    let (published, ()) = replica.publish(&record, now, |_| ());
    replica.tick(now + ROUND);
    assert!(replica.has_spread(published, now) && replica.lease_end() > now);
    assert!(replica.outbox.is_empty());
}

#[test]
fn feeds_are_bounded_and_meeting_very_many_is_a_gap() {
    let (mut log, mut gaps) = (Log::new(LARGE_LOG), 0);
    let mut append = |log: &mut Log, feed, bytes| {
        let (offset, dropped_purges_end) = (0, None);
        let news = log.append(Chunk {
            feed,
            offset,
            dropped_purges_end,
            bytes,
        });
        gaps += usize::from(news.unwrap().gap == Some(Gap::Purges));
    };
    append(&mut log, 0, b"\0\0\x01a\0\0\x01b");
    (1..=8192).for_each(|feed| append(&mut log, feed, b"\0\0\x01a"));
    assert_eq!((log.feeds().count(), log.end(0)), (8192, 0));
    // It comes back shorter than a peer was known to have it.
    append(&mut log, 0, b"\0\0\x01a");
    assert_eq!((log.record_start((0, 8), 2), gaps), (4, 2));
}
