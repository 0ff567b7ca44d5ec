//! Nodes that work together.

use std::time::Duration;

use ndn::link::{Headers, PitToken, nack};
use router_common::header::{Header, kind};
use testkit::{Cluster, Daemon, Origin, Peer, Signal, interest, interest_with, name, succeeds};

use crate::support::{BINARY, tlv};

/// The items whose home is `node`, as `which` tells it.
fn items_of(cluster: &Cluster, node: &str, items: usize) -> Vec<String> {
    let names: Vec<_> = (0..items).map(|item| format!("/item/{item}")).collect();
    let homes = succeeds(cluster.command(&["which"]).args(&names));
    let pairs = names.into_iter().zip(homes.lines());
    pairs
        .filter(|(_, line)| line.ends_with(node))
        .map(|(name, _)| name)
        .collect()
}

#[test]
fn each_name_is_fetched_once_and_stored_at_the_home_that_which_prints() {
    let cluster = Cluster::new(BINARY, 3);
    let _nodes = cluster.start(3);
    assert_eq!(cluster.fetch(0, 150).len(), 150);
    assert_eq!(cluster.fetch(1, 150), [""; 0]);
    for index in 0..3 {
        let own = items_of(&cluster, &format!("n{index}"), 150).len();
        assert_eq!(cluster.admin(index).metric("store_entries"), own as u64);
    }
}

#[test]
fn link_headers_and_hop_limit_survive_the_step_to_the_home() {
    let cluster = Cluster::new(BINARY, 2);
    let _nodes = cluster.start(2);
    let (client, entry) = (Peer::default(), cluster.addresses[0]);
    let name = &items_of(&cluster, "n1", 20)[0];
    let limited = |hops| interest_with(name, |interest| interest.hop_limit = Some(hops));
    assert_eq!(
        client.ask(entry, &limited(1)).frame().headers.nack,
        Some(nack::NO_ROUTE)
    );
    assert_eq!(client.ask(entry, &limited(2)).wire, Origin::data(name));
    let marked = tlv(
        100,
        &[tlv(98, b"token"), tlv(832, &[1]), tlv(80, &limited(1))].concat(),
    );
    let headers = Headers {
        token: PitToken::new(b"token").unwrap(),
        ..Headers::default()
    };
    assert_eq!(
        client.ask(entry, &marked).wire,
        headers.frame(&Origin::data(name))
    );
    assert_eq!(cluster.admin(1).events("hits"), 1);
}

#[test]
fn steered_names_under_one_prefix_spread_over_the_shards() {
    let (cluster, router, client) = (Cluster::new(BINARY, 1), Peer::default(), Peer::default());
    cluster.write(&format!(
        "{}threads = 4\n[[router]]\nname = \"r\"\ninterface = \"lo\"\nlisten = \"{}\"\n",
        cluster.text(1),
        router.address()
    ));
    let _node = cluster.start(1);
    for number in 0..1000 {
        let text = format!("/a/b/{number}");
        let header =
            Header::new(kind::REQUEST, name(&text).steering_hash(0)).with_client(client.address());
        let reply = router.ask(
            cluster.addresses[0],
            &[header.as_bytes(), &interest(&text)].concat(),
        );
        let (back, packet) = Header::split(&reply.wire).unwrap();
        assert_eq!((back.kind, back.client()), (kind::REPLY, client.address()));
        assert_eq!(packet, Origin::data(&text));
    }
    for shard in 0..4 {
        let requests = cluster
            .admin(0)
            .metric(&format!("ndn_shard_requests_total{{shard=\"{shard}\"}}"));
        assert!((200..300).contains(&requests), "{requests}");
    }
}

#[test]
fn the_origin_with_the_longest_prefix_is_asked() {
    let (cluster, near) = (Cluster::new(BINARY, 1), Origin::default());
    let text = cluster.text(1).replace("prefix = \"/\"", "prefix = \"/a\"");
    cluster.write(&format!(
        "{text}[[origin]]\nprefix = \"/a/b\"\nurl = \"udp://{}\"\n",
        near.address
    ));
    let _node = cluster.start(1);
    let (client, node) = (Peer::default(), cluster.addresses[0]);
    for name in ["/a", "/a/b", "/a/bc", "/a/b/c"] {
        client.fetch(node, name);
    }
    assert_eq!(cluster.origin.take_asked(), ["/a", "/a/bc"]);
    assert_eq!(near.take_asked(), ["/a/b", "/a/b/c"]);
    assert_eq!(
        client.ask(node, &interest("/b")).frame().headers.nack,
        Some(nack::NO_ROUTE)
    );
}

#[test]
fn only_a_dead_nodes_names_move_and_it_returns_warm() {
    let cluster = Cluster::new(BINARY, 3);
    let mut nodes = cluster.start(3);
    cluster.fetch(0, 90);
    nodes[2].signal(Signal::SIGSTOP);
    cluster.wait_for_health(0, 2, false);
    cluster.wait_for_health(1, 2, false);
    assert_eq!(cluster.fetch(0, 90), items_of(&cluster, "n2", 90));
    nodes[2].signal(Signal::SIGCONT);
    assert!(nodes[2].stop().success());
    nodes[2] = Daemon::start(&mut cluster.node(2));
    cluster.wait_for_health(0, 2, true);
    assert_eq!(cluster.fetch(0, 90), [""; 0]);
    assert_eq!(
        cluster.admin(2).events("hits"),
        items_of(&cluster, "n2", 90).len() as u64
    );
}

#[test]
fn nodes_that_each_take_the_other_for_the_home_do_not_loop() {
    for strategy in ["symmetric", "asymmetric", "multicast", "random-walk"] {
        let cluster = Cluster::new(BINARY, 2);
        let _nodes = [0, 1].map(|me| {
            let own = format!("name = \"n{me}\"\n");
            let text = cluster
                .text(2)
                .replace(&own, &format!("{own}drained = true\n"));
            let file = cluster.path(&format!("n{me}.toml"));
            std::fs::write(&file, format!("strategy = \"{strategy}\"\n{text}")).unwrap();
            Daemon::start(cluster.node(me).env("HASHROUTE_CONFIG", file))
        });
        cluster.wait_for_health(0, 1, true);
        cluster.wait_for_health(1, 0, true);
        assert_eq!(cluster.fetch(0, 20).len(), 20, "{strategy}");
        cluster.fetch(1, 20);
        let steps = || {
            (0..2)
                .map(|node| cluster.admin(node).events("member_requests"))
                .sum::<u64>()
        };
        let before = steps();
        std::thread::sleep(Duration::from_millis(100));
        assert_eq!(steps(), before, "{strategy}");
        assert!(
            strategy == "random-walk" || before <= 80,
            "{strategy}: {before}"
        );
    }
}
