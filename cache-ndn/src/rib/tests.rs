use std::net::SocketAddr;
use std::time::{Duration, Instant};

use fastrand::Rng;
use testkit::name;

use super::{Refusal, Rib, Route};
use crate::table::fib::NextHop;

const NODE: SocketAddr = SocketAddr::new(std::net::IpAddr::V4(std::net::Ipv4Addr::LOCALHOST), 1);

fn register(rib: &Rib, prefix: &str, face: u64, cost: u64) -> Result<(), Refusal> {
    let route = Route {
        face,
        origin: 0,
        cost,
        flags: 1,
        expires: None,
    };
    rib.own.write().register(name(prefix).as_bytes(), route)
}

fn hops(rib: &Rib, text: &str, now: Instant) -> Vec<NextHop> {
    rib.longest_match(name(text).as_bytes(), now, |_| true).1
}

/// One announcement and all that follows from it, over a link that may lose and reorder.
fn announce(from: &Rib, to: &Rib, now: Instant, mut faults: Option<&mut Rng>) {
    let mut in_flight = vec![(true, from.announcement(now))];
    while !in_flight.is_empty() {
        let mut happens = |one_in: u8| faults.as_mut().is_some_and(|rng| rng.u8(..one_in) == 0);
        let at = usize::from(happens(10)).min(in_flight.len() - 1);
        let (is_page, bytes) = in_flight.remove(at);
        assert!(bytes.len() <= 1200);
        if !happens(10) {
            let reply = |bytes: &[u8]| in_flight.push((!is_page, bytes.to_vec()));
            let receiver = if is_page { to } else { from };
            receiver.receive(NODE, &bytes, now, reply).unwrap();
        }
    }
}

fn learnt(rib: &Rib) -> Vec<Vec<u8>> {
    let mut prefixes = rib
        .learnt
        .read()
        .prefixes()
        .map(<[u8]>::to_vec)
        .collect::<Vec<_>>();
    prefixes.sort();
    prefixes
}

#[test]
fn a_list_of_any_size_arrives_whole_over_a_bad_link_and_after_a_restart() {
    let (mut rng, now, listener) = (Rng::with_seed(1), Instant::now(), Rib::default());
    for round in 0..12 {
        let producer = Rib::default();
        for face in 0..rng.u64(..[2, 40, 400][round % 3]) {
            let prefix = format!("/{face}/{}", "x".repeat(rng.usize(1..600)));
            register(&producer, &prefix, face, 0).unwrap();
            if rng.u8(..50) == 0 {
                announce(&producer, &listener, now, Some(&mut rng));
                producer.own.write().remove_face(rng.u64(..=face));
            }
        }
        let wanted = producer
            .own
            .read()
            .iter()
            .map(|(one, _)| one.to_vec())
            .collect::<Vec<_>>();
        if round < 6 {
            (0..200).for_each(|_| announce(&producer, &listener, now, Some(&mut rng)));
        } else {
            announce(&producer, &listener, now, None);
        }
        assert_eq!(learnt(&listener), wanted, "round {round}");
    }
}

#[test]
fn the_longest_prefix_wins_and_then_the_cheapest_and_nearest() {
    let (here, there, now) = (Rib::default(), Rib::default(), Instant::now());
    for (prefix, face, cost) in [("/", 1, 0), ("/a", 2, 9), ("/a", 3, 5)] {
        register(&here, prefix, face, cost).unwrap();
    }
    register(&there, "/a", 7, 5).unwrap();
    register(&there, "/localhost/b", 7, 0).unwrap();
    announce(&there, &here, now, None);
    let [first, second, third] = [1, 2, 3].map(NextHop::Producer);
    assert_eq!(
        hops(&here, "/a/x", now),
        [third, NextHop::Node(NODE), second]
    );
    assert_eq!(hops(&here, "/ab", now), [first]);
    assert_eq!(hops(&here, "/localhost/b", now), [first]);
    assert_eq!(
        hops(&here, "/a", now + Duration::from_secs(3)),
        [third, second]
    );
}

#[test]
fn a_late_page_does_not_bring_a_prefix_back() {
    let (here, there, now) = (Rib::default(), Rib::default(), Instant::now());
    register(&there, "/a", 1, 0).unwrap();
    let late = there.announcement(now);
    there.own.write().remove_face(1);
    announce(&there, &here, now, None);
    here.receive(NODE, &late, now, |_| ()).unwrap();
    assert_eq!(hops(&here, "/a", now), []);
}

#[test]
fn routes_are_bounded_and_their_room_comes_back() {
    let rib = Rib::default();
    assert_eq!(
        register(&rib, &"/a".repeat(33), 0, 0),
        Err(Refusal::TooLong)
    );
    let long = |number: u64, len| format!("/{number}{}", "x".repeat(len));
    assert_eq!(register(&rib, &long(0, 1024), 0, 0), Err(Refusal::TooLong));
    for number in 0..4096 {
        register(&rib, &long(number, 1), number / 1024, 0).unwrap();
    }
    assert_eq!(register(&rib, "/more", 0, 0), Err(Refusal::FaceFull));
    assert_eq!(register(&rib, "/more", 4, 0), Err(Refusal::NodeFull));
    assert_eq!(register(&rib, &long(0, 1), 0, 7), Ok(()));
    (0..4).for_each(|face| _ = rib.own.write().remove_face(face));
    let fits = |number: &u64| register(&rib, &long(1000 + number, 1016), 0, 0).is_ok();
    assert_eq!((0..1024).take_while(fits).count(), 256);
}
