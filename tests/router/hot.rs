//! The cache in the kernel.

use std::time::Duration;

use cluster::HOT_NAME_LEASE;
use lab::Family;
use ndn::link::{Headers, PitToken};
use testkit::{Origin, Signal, interest, succeeds, wait_for, wait_until};

use crate::support::Rig;

fn start(family: Family) -> Option<Rig> {
    let rig = Rig::start(family, |config| config.routers[0].hot_entries = Some(16))?;
    rig.wait_for_next_hops();
    Some(rig)
}

/// Asks for a name until the kernel answers it.
fn heat(rig: &Rig, text: &str) {
    let before = rig.in_kernel("r1", "hot_hit");
    wait_until("the kernel to answer", || {
        (0..50).for_each(|_| rig.fetch(text));
        rig.in_kernel("r1", "hot_hit") > before
    });
}

fn signal_all(rig: &Rig, signal: Signal) {
    rig.running
        .values()
        .for_each(|member| member.signal(signal));
    // A signal is acted on a moment after it is sent.
    let is_stopped = |member: &testkit::Daemon| {
        let tasks = std::fs::read_dir(format!("/proc/{}/task", member.id())).unwrap();
        let mut states =
            tasks.filter_map(|task| std::fs::read_to_string(task.ok()?.path().join("stat")).ok());
        states.all(|state| state.contains(") T "))
    };
    wait_until("every process to stop", || {
        signal != Signal::SIGSTOP || rig.running.values().all(is_stopped)
    });
}

fn is_unanswered(rig: &Rig, text: &str) -> bool {
    let peer = rig.another_peer();
    peer.send(rig.router, &interest(text));
    peer.poll(Duration::from_millis(300)).is_none()
}

/// Stops every process, and gives the kernel's answer. A busy machine may let a lease run out
/// first, so it tries until one has not.
fn stop_and_ask(rig: &Rig, text: &str, datagram: &[u8]) -> Vec<u8> {
    wait_for("an answer with every process stopped", || {
        signal_all(rig, Signal::SIGCONT);
        heat(rig, text);
        signal_all(rig, Signal::SIGSTOP);
        let peer = rig.another_peer();
        peer.send(rig.router, datagram);
        Some(peer.poll(Duration::from_millis(300))?.wire)
    })
}

#[test]
fn a_hot_name_is_answered_with_every_process_stopped_until_it_is_purged() {
    for (family, offload) in [(Family::V4, "on"), (Family::V6, "off")] {
        let Some(rig) = start(family) else {
            return;
        };
        rig.client
            .run(&format!("ethtool -K eth0 tx {offload}"))
            .unwrap();
        // The switch then finishes any checksum that is left unfinished, and the client checks it.
        rig.hosts
            .at_port(family.client(), "ethtool -K PORT tx off")
            .unwrap();
        let names = ["/hot/small", "/hot/bytes/1100"];
        for text in names {
            assert_eq!(
                stop_and_ask(&rig, text, &interest(text)),
                Origin::data(text)
            );
            let headers = Headers {
                token: PitToken::new(b"token").unwrap(),
                ..Headers::default()
            };
            let reply = stop_and_ask(&rig, text, &headers.frame(&interest(text)));
            assert_eq!(reply, headers.frame(&Origin::data(text)));
        }
        assert!(is_unanswered(&rig, "/cold"));
        signal_all(&rig, Signal::SIGCONT);
        succeeds(&mut rig.command(&["purge", names[1]]));
        assert_eq!(rig.metric("r1", "xdp_hot_names"), 1);
        signal_all(&rig, Signal::SIGSTOP);
        assert!(is_unanswered(&rig, names[1]));
    }
}

#[test]
fn a_purge_that_misses_a_frozen_or_killed_router_holds_after_the_lease() {
    let Some(mut rig) = start(Family::V4) else {
        return;
    };
    // A purge of the nodes alone, which does not wait for the router.
    let mut nodes = rig.config().clone();
    nodes.routers.clear();
    let file = rig.path("nodes.toml");
    std::fs::write(&file, nodes.to_toml().unwrap()).unwrap();
    for signal in [Signal::SIGSTOP, Signal::SIGKILL] {
        let texts = ["any", "fresh"].map(|kind| format!("/hot/{signal}/{kind}"));
        for text in &texts {
            heat(&rig, text);
        }
        rig.running["r1"].signal(signal);
        let purge = ["purge", "/hot", "--prefix", "--config"];
        succeeds(rig.command(&purge).arg(&file));
        std::thread::sleep(HOT_NAME_LEASE);
        rig.origin.take_asked();
        for (text, must_be_fresh) in texts.iter().zip([false, true]) {
            let ask = testkit::interest_with(text, |ask| ask.must_be_fresh = must_be_fresh);
            assert_eq!(rig.peer.ask(rig.router, &ask).wire, Origin::data(text));
        }
        assert_eq!(rig.origin.take_asked(), texts);
        rig.running["r1"].signal(Signal::SIGCONT);
    }
    rig.running.remove("r1");
    rig.start("r1");
    heat(&rig, "/hot/again");
}

#[test]
fn a_restarted_router_inherits_no_answers() {
    let Some(mut rig) = start(Family::V4) else {
        return;
    };
    heat(&rig, "/hot");
    rig.running.remove("r1");
    rig.start("r1");
    let requests = || rig.events(&rig.home("/hot"), "requests");
    let before = requests();
    rig.fetch("/hot");
    wait_until("the node to count it", || requests() == before + 1);
}

#[test]
fn a_hot_name_outlasts_its_lease_while_peeks_are_lost() {
    let Some(rig) = start(Family::V4) else {
        return;
    };
    heat(&rig, "/hot/bytes/1000");
    // Only the answers to peeks are this long.
    let lose = "nft add table ip lab
        nft add chain ip lab in { type filter hook input priority 0 ; }
        nft add rule ip lab in udp length > 1000 numgen inc mod 2 0 counter drop";
    rig.host("r1").run(lose).unwrap();
    let before = rig.in_kernel("r1", "hot_hit");
    for _ in 0..100 {
        rig.fetch("/hot/bytes/1000");
        std::thread::sleep(HOT_NAME_LEASE / 40);
    }
    assert_eq!(rig.in_kernel("r1", "hot_hit") - before, 100);
    let rules = rig.host("r1").run("nft list table ip lab").unwrap();
    assert!(!rules.contains("packets 0 "), "{rules}");
}

#[test]
fn an_expired_name_is_not_answered() {
    let Some(rig) = start(Family::V4) else {
        return;
    };
    let text = "/hot/fresh-ms/1200";
    let fresh = testkit::interest_with(text, |interest| interest.must_be_fresh = true);
    wait_until("the kernel to answer", || {
        (0..50).for_each(|_| drop(rig.peer.ask(rig.router, &fresh)));
        rig.in_kernel("r1", "hot_hit") > 0
    });
    signal_all(&rig, Signal::SIGSTOP);
    std::thread::sleep(Duration::from_millis(1200));
    assert!(is_unanswered(&rig, text));
}

#[test]
fn with_half_of_all_requests_on_one_name_no_node_is_overloaded() {
    let Some(rig) = start(Family::V4) else {
        return;
    };
    for hot in ["/hot/bytes/8000", "/hot/bytes/500"] {
        let busiest_over_mean = |requests: usize| {
            let load = || {
                ["n1", "n2", "n3"]
                    .map(|node| rig.events(node, "requests") + rig.events(node, "member_requests"))
            };
            let before = load();
            for item in 0..requests / 2 {
                rig.fetch(hot);
                rig.fetch(&format!("/item/{item}"));
            }
            let added: Vec<_> = load()
                .iter()
                .zip(before)
                .map(|(after, before)| after - before)
                .collect();
            3.0 * *added.iter().max().unwrap() as f64 / added.iter().sum::<u64>() as f64
        };
        wait_until("the hot name to be found", || busiest_over_mean(300) < 1.25);
        let ratio = busiest_over_mean(3000);
        assert!(ratio <= 1.25, "{hot}: {ratio}");
        assert_eq!(
            rig.origin
                .take_asked()
                .iter()
                .filter(|text| *text == hot)
                .count(),
            1
        );
    }
}
