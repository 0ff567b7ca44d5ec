//! Up and down, from answers to probes.

use cluster::HealthWatch;

use crate::nodes;

fn round(watch: &mut HealthWatch, answered: bool) {
    if answered {
        watch.answers().record(0, &[1]);
    }
    watch.take_news();
    watch.end_round();
}

/// The rounds until the node is `up`, if it answers exactly when it is to be.
fn rounds_until(watch: &mut HealthWatch, up: bool) -> u32 {
    let arrives = |_: &u32| {
        round(watch, up);
        watch.is_up(0) == up
    };
    (1..1000).find(arrives).unwrap()
}

#[test]
fn a_dead_node_is_out_within_600_ms_and_scattered_losses_are_forgiven() {
    let config = nodes(1, |_| ());
    let mut watch = HealthWatch::new(config.clone());
    assert_eq!(rounds_until(&mut watch, true), 1);
    for number in 1..=100 {
        round(&mut watch, number % 4 == 0);
        assert!(watch.is_up(0));
    }
    // It may have died just after an answer, which adds most of a round.
    let rounds = rounds_until(&mut watch, false) + 1;
    assert!((config.health.interval.0 * rounds).as_millis() <= 600);
}

#[test]
fn each_flap_doubles_the_wait_up_to_a_bound_and_steadiness_makes_amends() {
    let mut watch = HealthWatch::new(nodes(1, |_| ()));
    rounds_until(&mut watch, true);
    let flap = |watch: &mut HealthWatch| {
        rounds_until(watch, false);
        rounds_until(watch, true)
    };
    assert_eq!(
        [(); 8].map(|()| flap(&mut watch)),
        [3, 6, 12, 24, 48, 96, 192, 192]
    );
    (0..7 * 600).for_each(|_| round(&mut watch, true));
    assert_eq!(flap(&mut watch), 3);
}

#[test]
fn a_node_that_says_it_is_stopping_leaves_at_once_and_is_not_blamed() {
    let mut watch = HealthWatch::new(nodes(1, |_| ()));
    for _ in 0..5 {
        assert_eq!(rounds_until(&mut watch, true), 1);
        watch.answers().record(0, &[0]);
        watch.take_news();
        assert!(!watch.is_up(0));
        (0..10).for_each(|_| round(&mut watch, false));
    }
}

#[test]
fn health_follows_a_node_through_a_reload_unless_its_address_changes() {
    let mut watch = HealthWatch::new(nodes(1, |_| ()));
    rounds_until(&mut watch, true);
    let reordered = watch.following(nodes(2, |config| config.nodes.reverse()));
    assert_eq!((reordered.is_up(0), reordered.is_up(1)), (false, true));
    assert!(
        !watch
            .following(nodes(1, |config| config.nodes[0].listen.set_port(9)))
            .is_up(0)
    );
}
