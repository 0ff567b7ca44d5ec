use std::collections::HashSet;

use ndn::Interest;
use ndn::link::nack;
use testkit::{data, interest, interest_with};

use super::{Client, Rig, Sent, asking};
use crate::counters::Counter;

#[test]
fn two_misses_share_one_interest_and_the_third_request_hits() {
    let (mut rig, wire) = (Rig::new(), data("/a/1", Some(1000), b"x"));
    let data_for = |client| Sent::Data(Client(client), wire.clone());
    assert_eq!(rig.ask(1, &interest("/a/1")), [Sent::Interest(1)]);
    assert_eq!(rig.ask(2, &interest("/a/1")), []);
    assert_eq!(rig.answer(9, &wire), Err(Counter::Unsolicited));
    assert_eq!(rig.answer(1, &wire).unwrap(), [data_for(1), data_for(2)]);
    assert_eq!(rig.answer(1, &wire), Err(Counter::Unsolicited));
    assert_eq!(rig.ask(3, &interest("/a/1")), [data_for(3)]);
    assert_eq!(rig.counters.get(Counter::Hits), 1);
}

#[test]
fn a_name_outside_the_fib_and_a_looping_nonce_are_refused() {
    let (mut rig, wire) = (Rig::new(), interest("/a/1"));
    assert_eq!(
        rig.ask(1, &interest("/b")),
        [Sent::Nack(Client(1), nack::NO_ROUTE)]
    );
    assert_eq!(rig.ask(1, &wire), [Sent::Interest(1)]);
    assert_eq!(rig.ask(2, &wire), [Sent::Nack(Client(2), nack::DUPLICATE)]);
}

#[test]
fn a_repeat_has_the_nonce_and_what_is_left_of_the_lifetime_of_one_who_joined() {
    let mut rig = Rig::new();
    rig.ask(1, &asking("/one", 1, 500));
    rig.wait(100);
    assert_eq!(rig.ask(2, &asking("/one", 2, 6000)), []);
    assert_eq!(rig.wait(399), []);
    assert_eq!(rig.wait(1), [Sent::Interest(1)]);
    assert_eq!(rig.last_interest(), asking("/one", 2, 5600));
}

#[test]
fn one_who_joins_an_interest_that_was_lost_is_asked_for_in_time() {
    let mut rig = Rig::new();
    rig.ask(1, &asking("/one", 1, 9000));
    assert_eq!(rig.ask(2, &asking("/one", 2, 1000)), []);
    assert_eq!(rig.wait(250), [Sent::Interest(1)]);
    // A shorter lifetime would cut the first client's short at an NFD.
    assert_eq!(rig.last_interest(), asking("/one", 2, 8750));
    assert_eq!(rig.wait(9000), []);
}

#[test]
fn a_duplicate_nack_is_only_for_the_client_whose_nonce_it_was() {
    let (mut rig, first) = (Rig::new(), asking("/one", 1, 4000));
    rig.ask(1, &first);
    rig.ask(2, &asking("/one", 2, 4000));
    let sent = rig.refuse(1, &first, nack::DUPLICATE).unwrap();
    assert_eq!(
        sent,
        [Sent::Nack(Client(1), nack::DUPLICATE), Sent::Interest(1)]
    );
    assert_eq!(rig.last_interest(), asking("/one", 2, 4000));
}

#[test]
fn a_joined_clients_duplicate_nonce_does_not_end_the_first_clients_fetch() {
    let mut rig = Rig::new();
    rig.ask(1, &asking("/one", 1, 4000));
    rig.ask(2, &asking("/one", 2, 4000));
    rig.wait(1000);
    let refused = rig.last_interest();
    let sent = rig.refuse(1, &refused, nack::DUPLICATE).unwrap();
    assert_eq!(
        sent,
        [Sent::Nack(Client(2), nack::DUPLICATE), Sent::Interest(1)]
    );
    let with_new_nonce = rig.last_interest();
    let sent = rig.refuse(1, &with_new_nonce, nack::DUPLICATE).unwrap();
    assert_eq!(
        sent,
        [Sent::Nack(Client(1), nack::DUPLICATE)],
        "there is no third try"
    );
}

#[test]
fn nobody_joins_an_interest_that_goes_less_far() {
    let mut rig = Rig::new();
    for (client, (hop_limit, is_sent)) in
        (0..).zip([(Some(3), true), (Some(2), false), (None, true)])
    {
        let sent = rig.ask(
            client,
            &interest_with("/one", |it| it.hop_limit = hop_limit),
        );
        assert_eq!(!sent.is_empty(), is_sent, "{hop_limit:?}");
    }
}

#[test]
fn a_loop_is_found_for_six_seconds_after_its_interest_has_expired() {
    let (mut rig, wire) = (Rig::new(), asking("/one", 1, 200));
    rig.ask(1, &wire);
    rig.wait(200);
    assert_eq!(rig.ask(2, &wire), [Sent::Nack(Client(2), nack::DUPLICATE)]);
    assert_eq!(
        rig.ask(1, &wire),
        [Sent::Interest(1)],
        "its own client may repeat it"
    );
    rig.wait(200);
    rig.wait(6000);
    assert_eq!(rig.ask(2, &wire), [Sent::Interest(1)]);
}

/// The origins stay silent, as for Data that does not exist yet.
#[test]
fn whoever_waits_is_covered_upstream_and_no_origin_gets_a_nonce_twice() {
    let (mut rng, mut rig) = (fastrand::Rng::with_seed(1), Rig::new());
    for round in 0..60 {
        let name = format!("{}/{round}", ["/a", "/one"][round % 2]);
        let (mut wanted_until, mut covered_until, mut seen) = (0, 0, HashSet::new());
        let mut nonces = 1..;
        for now in (0..4000).step_by(20) {
            let mut sent = rig.wait(20);
            if now < 2000 && rng.u8(..8) == 0 {
                let lifetime = 20 * rng.u64(1..100);
                sent.extend(rig.ask(
                    rng.u8(..4),
                    &asking(&name, nonces.next().unwrap(), lifetime),
                ));
                wanted_until = wanted_until.max(now + lifetime);
            }
            let interests = std::mem::take(&mut rig.forwarder.faces().interests);
            assert_eq!(sent.len(), interests.len(), "only Interests: {sent:?}");
            for (to, wire) in sent.iter().zip(&interests) {
                let interest = Interest::parse(wire).unwrap();
                assert!(
                    seen.insert(format!("{to:?} {:?}", interest.nonce)),
                    "{round}"
                );
                // An upstream keeps only the newest lifetime of one face.
                covered_until = now + interest.lifetime_ms;
            }
            assert!(
                wanted_until <= now || covered_until > now,
                "{round} at {now}"
            );
        }
        assert_eq!(rig.forwarder.waiting(), 0);
    }
}
