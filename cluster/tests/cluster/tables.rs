//! Where names live, and which addresses are whose.

use std::time::{Duration, Instant};

use cluster::{Handover, Members, Pins, Router, Routes, Sender, network, steering_hash};
use fastrand::Rng;
use router_common::table::BUCKETS;

use crate::nodes;

/// The name of each bucket's node.
fn homes(routes: &Routes, buckets: usize) -> Vec<&str> {
    let home = |hash| {
        routes
            .config()
            .node(routes.home(0, hash).unwrap())
            .name
            .as_str()
    };
    (0..buckets as u64).map(home).collect()
}

#[test]
fn each_share_is_within_a_tenth_of_its_weight() {
    for (count, heaviest) in [(2, 10), (7, 4), (100, 1), (100, 2)] {
        let weight = |index: usize| (1 + index % heaviest) as f64;
        let routes = Routes::new(nodes(count, |config| {
            for (index, node) in config.nodes.iter_mut().enumerate() {
                node.weight = Some(weight(index));
            }
        }));
        let mut won = vec![0.0; count.into()];
        for hash in 0..BUCKETS as u64 {
            won[usize::from(routes.home(0, hash).unwrap())] += 1.0;
        }
        let total: f64 = (0..won.len()).map(weight).sum();
        for (index, won) in won.into_iter().enumerate() {
            let ratio = won / BUCKETS as f64 / (weight(index) / total);
            assert!((0.9..1.1).contains(&ratio), "n{index} of {count}: {ratio}");
        }
    }
}

#[test]
fn a_change_moves_only_the_names_of_the_node_that_changed() {
    const SAMPLE: usize = 20_000;
    let four = Routes::new(nodes(4, |_| ()));
    let before = homes(&four, SAMPLE);
    let without = [
        Routes::new(nodes(4, |config| _ = config.nodes.remove(1))),
        Routes::new(nodes(4, |config| config.nodes[1].drained = true)),
        four.with_up(|node| node != 1),
    ];
    let after = homes(&without[0], SAMPLE);
    assert!(without.iter().all(|routes| homes(routes, SAMPLE) == after));
    let moved = |after: &[&str]| {
        (0..SAMPLE)
            .filter(|&at| before[at] != after[at])
            .collect::<Vec<_>>()
    };
    assert!(moved(&after).iter().all(|&at| before[at] == "n1"));
    assert!((4800..5200).contains(&moved(&after).len()));

    let heavier = Routes::new(nodes(4, |config| config.nodes[1].weight = Some(2.0)));
    let after = homes(&heavier, SAMPLE);
    assert!(moved(&after).iter().all(|&at| after[at] == "n1"));
    let reordered = Routes::new(nodes(4, |config| config.nodes.reverse()));
    assert_eq!(homes(&reordered, SAMPLE), before);
    assert_eq!(four.with_up(|_| false).home(0, 1), None);
}

#[test]
fn names_under_one_prefix_spread_evenly() {
    let (routes, mut won) = (Routes::new(nodes(4, |_| ())), [0; 4]);
    for number in 0..1000 {
        let hash = steering_hash(&format!("/a/b/{number}"), 0).unwrap();
        won[usize::from(routes.home(0, hash).unwrap())] += 1;
    }
    assert!(won.iter().all(|won| (200..300).contains(won)), "{won:?}");
}

#[test]
fn pins_are_exact_and_give_way_while_their_node_is_down() {
    let mut rng = Rng::with_seed(1);
    for count in [1, 8, 9, 50_000] {
        let pinned: Vec<_> = (0..count).map(|_| (rng.u64(..), rng.u16(..1024))).collect();
        let pins = Pins::new(&pinned);
        assert!(
            pinned
                .iter()
                .all(|&(hash, node)| pins.get(hash) == Some(node))
        );
        assert!((0..10_000).all(|_| pins.get(rng.u64(..)).is_none()));
    }
    let names: Vec<_> = (0..50).map(|number| format!("/pin/{number}")).collect();
    let routes = Routes::new(nodes(2, |config| config.nodes[1].pins.clone_from(&names)));
    for hash in names.iter().map(|name| steering_hash(name, 0).unwrap()) {
        assert_eq!(routes.home(0, hash), Some(1));
        assert_eq!(routes.with_up(|node| node == 0).home(0, hash), Some(0));
    }
}

#[test]
fn a_router_keeps_to_its_cluster_until_nobody_there_serves() {
    let routes = Routes::new(nodes(4, |config| {
        for node in &mut config.nodes[2..] {
            node.cluster = "east".to_owned();
        }
    }));
    let mut front = Router::new("r", "eth0", ([127, 0, 0, 1], 99).into());
    front.cluster = Some("east".to_owned());
    for hash in 0..100 {
        assert!(routes.steer(&front, hash).unwrap() >= 2);
        assert!(routes.with_up(|node| node < 2).steer(&front, hash).unwrap() < 2);
    }
}

#[test]
fn a_new_home_knows_the_previous_one_for_ten_minutes() {
    let (three, four) = (Routes::new(nodes(3, |_| ())), Routes::new(nodes(4, |_| ())));
    let start = Instant::now();
    let [change, long_after] = [1, 2].map(|hours| start + Duration::from_hours(hours));
    let lighter = Routes::new(nodes(4, |config| config.nodes[3].weight = Some(0.01)));
    let mut remembering = Handover::new(start);
    remembering.record(four.clone(), change);
    for hash in (0..1000).filter(|&hash| four.home(0, hash) == Some(3)) {
        let newcomer = Handover::new(start);
        assert_eq!(
            newcomer.previous_home(&four, 3, hash, start),
            three.home(0, hash)
        );
        assert_eq!(newcomer.previous_home(&four, 3, hash, change), None);
        let heir = lighter.home(0, hash).unwrap();
        let asked = |now| remembering.previous_home(&lighter, heir, hash, now);
        assert_eq!(
            (asked(change), asked(long_after)),
            ((heir != 3).then_some(3), None)
        );
    }
}

#[test]
fn allow_covers_exactly_its_networks() {
    let mut rng = Rng::with_seed(2);
    let address = |rng: &mut Rng| match rng.u16(..2048) {
        low @ ..1024 => format!("198.18.{}.{}", low >> 8, low & 255),
        low => format!("2001:db8::{low:x}"),
    };
    for round in 0..200 {
        let mut allow: Vec<_> = (0..rng.usize(1..8))
            .map(|_| {
                let first = network(&address(&mut rng)).unwrap();
                network(&format!(
                    "{}/{}",
                    first.addr(),
                    first.prefix_len() - rng.u8(..9)
                ))
                .unwrap()
            })
            .collect();
        allow.extend(
            ["::/0", "0.0.0.0/0"]
                .get(round % 10)
                .map(|all| network(all).unwrap()),
        );
        let members = Members::new(&nodes(1, |config| config.allow.clone_from(&allow)));
        for _ in 0..200 {
            let client: std::net::IpAddr = address(&mut rng).parse().unwrap();
            let expected = allow.iter().any(|network| network.contains(&client));
            assert_eq!(members.allows(client), expected, "{client} in {allow:?}");
        }
    }
}

#[test]
fn a_node_is_known_by_its_port_too_and_a_router_by_its_address() {
    let router = Router::new("r", "eth0", ([198, 18, 0, 2], 6363).into());
    let members = Members::new(&nodes(2, |config| config.routers.push(router)));
    let sender = |text: &str| members.sender(text.parse().unwrap());
    assert_eq!(sender("127.0.0.1:2"), Some(Sender::Node(1)));
    assert_eq!(sender("198.18.0.2:61000"), Some(Sender::Router(0)));
    assert_eq!(
        (sender("127.0.0.1:3"), sender("198.18.0.3:6363")),
        (None, None)
    );
}
