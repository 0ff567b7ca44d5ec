//! The cache in the kernel.

use std::time::Duration;

use lab::Family;
use ndn::link::{Headers, PitToken};
use testkit::{Origin, Signal, interest, succeeds, wait_until};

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
            heat(&rig, text);
        }
        signal_all(&rig, Signal::SIGSTOP);
        for text in names {
            rig.fetch(text);
            let headers = Headers {
                token: PitToken::new(b"token").unwrap(),
                ..Headers::default()
            };
            let reply = rig.peer.ask(rig.router, &headers.frame(&interest(text)));
            assert_eq!(reply.wire, headers.frame(&Origin::data(text)));
        }
        assert!(is_unanswered(&rig, "/cold"));
        signal_all(&rig, Signal::SIGCONT);
        succeeds(&mut rig.command(&["purge", names[1]]));
        signal_all(&rig, Signal::SIGSTOP);
        assert!(is_unanswered(&rig, names[1]));
        rig.fetch(names[0]);
    }
}

#[test]
fn an_expired_name_is_not_answered() {
    let Some(rig) = start(Family::V4) else {
        return;
    };
    let text = "/hot/fresh-ms/2500";
    let fresh = testkit::interest_with(text, |interest| interest.must_be_fresh = true);
    wait_until("the kernel to answer", || {
        (0..50).for_each(|_| drop(rig.peer.ask(rig.router, &fresh)));
        rig.in_kernel("r1", "hot_hit") > 0
    });
    signal_all(&rig, Signal::SIGSTOP);
    std::thread::sleep(Duration::from_millis(2500));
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
