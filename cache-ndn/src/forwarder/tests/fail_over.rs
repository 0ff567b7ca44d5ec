use std::time::Duration;

use ndn::link::nack;
use testkit::{data, interest, interest_with};

use super::{Client, Rig, Sent, asking};
use crate::counters::Counter;

#[test]
fn a_nack_reaches_the_client_only_once_every_origin_has_sent_one() {
    let (mut rig, wire) = (Rig::new(), interest("/a/1"));
    assert_eq!(rig.ask(1, &wire), [Sent::Interest(1)]);
    assert_eq!(
        rig.refuse(2, &wire, nack::CONGESTION),
        Err(Counter::Unsolicited)
    );
    assert_eq!(
        rig.refuse(1, &wire, nack::CONGESTION).unwrap(),
        [Sent::Interest(2)]
    );
    assert_eq!(
        rig.refuse(2, &wire, nack::NO_ROUTE).unwrap(),
        [Sent::Nack(Client(1), nack::CONGESTION)]
    );
    assert_eq!(rig.forwarder.waiting(), 0);
}

#[test]
fn a_silent_origin_is_tried_last_for_ten_seconds() {
    let mut rig = Rig::new();
    let brief = interest_with("/a/1", |it| it.lifetime = Some(Duration::from_secs(4)));
    assert_eq!(rig.ask(1, &brief), [Sent::Interest(1)]);
    assert_eq!(rig.wait(499), []);
    assert_eq!(rig.wait(1), [Sent::Interest(2)]);
    assert_eq!(rig.wait(10_000), []);
    assert_eq!(rig.counters.get(Counter::Expired), 1);
    assert_eq!(rig.ask(1, &interest("/a/2")), [Sent::Interest(2)]);
    assert_eq!(rig.wait(1), []);
    assert_eq!(rig.ask(1, &interest("/a/3")), [Sent::Interest(1)]);
}

#[test]
fn a_stand_ins_nack_does_not_end_a_fetch_that_the_first_origin_may_answer() {
    for is_answered in [true, false] {
        let (mut rig, wire) = (Rig::new(), data("/a/1", None, b"x"));
        let first = asking("/a/1", 1, 4000);
        rig.ask(1, &first);
        assert_eq!(rig.wait(500), [Sent::Interest(2)]);
        let second = rig.last_interest();
        assert_eq!(second, asking("/a/1", 1, 3500));
        assert_eq!(rig.refuse(2, &second, nack::NO_ROUTE).unwrap(), []);
        if is_answered {
            assert_eq!(rig.answer(1, &wire).unwrap(), [Sent::Data(Client(1), wire)]);
        } else {
            let sent = rig.refuse(1, &first, 0).unwrap();
            assert_eq!(sent, [Sent::Nack(Client(1), nack::NO_ROUTE)]);
        }
    }
}

#[test]
fn a_retransmission_reaches_every_origin_that_may_answer_and_voids_older_nacks() {
    let (mut rig, first) = (Rig::new(), asking("/a/1", 1, 4000));
    rig.ask(1, &first);
    rig.wait(500);
    let sent = rig.ask(1, &asking("/a/1", 2, 4000));
    assert_eq!(sent, [Sent::Interest(2), Sent::Interest(1)]);
    assert_eq!(
        rig.refuse(1, &first, nack::NO_ROUTE),
        Err(Counter::Unsolicited)
    );
}

#[test]
fn an_origin_that_refused_one_client_is_asked_for_the_next() {
    let (mut rig, first) = (Rig::new(), asking("/a/1", 1, 4000));
    rig.ask(1, &first);
    assert_eq!(
        rig.refuse(1, &first, nack::CONGESTION).unwrap(),
        [Sent::Interest(2)]
    );
    assert_eq!(rig.ask(2, &asking("/a/1", 2, 4000)), [Sent::Interest(1)]);
    assert_eq!(rig.last_interest(), asking("/a/1", 2, 4000));
}
