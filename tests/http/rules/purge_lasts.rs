//! Tag purges and soft purges through restarts, absences and fetches under way.

use std::io::Write;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use testkit::{Admin, Signal, wait_until};

use super::purge::PURGERS;
use super::site::{LONG, Shape, Site, version};
use crate::support::{Cache, FRESH, Gate, Origin, pattern, reply};

/// A page, which is its own tag too, and the target and the field of a PURGE for it.
const PURGES: [(&str, &str, &str); 4] = [
    ("/hard", "/", "xkey-purge: /hard"),
    ("/soft", "/", "xkey-softpurge: /soft"),
    ("/url", "/url", "Soft-Purge: 1"),
    ("/prefix", "/pre*", "Soft-Purge: 1"),
];

fn wait_until_caught_up(cache: &Cache) {
    cache.wait_until_down(&[]);
    for node in &cache.nodes {
        Admin(node.admin).wait_for_metric("invalidations_caught_up", 1);
    }
}

fn restart_all(cache: &mut Cache, signal: Signal) {
    // Together, since each takes seconds to stop.
    for node in &cache.nodes {
        node.daemon.signal(signal);
    }
    for node in &mut cache.nodes {
        node.daemon.wait();
    }
    (0..3).for_each(|node| cache.start_again(node));
    wait_until_caught_up(cache);
}

/// A site whose every node has every page on disk, where a crash does not lose it.
fn stored_site() -> Site {
    let mut site = Site::start(Shape::Tiers, PURGERS);
    for path in PURGES.map(|purge| purge.0).into_iter().chain(["/other"]) {
        site.pages.set(path, 200, &format!("{FRESH}\nxkey: {path}"));
        site.get(path, "");
    }
    restart_all(&mut site.cache, Signal::SIGTERM);
    site
}

fn change_and_purge(site: &Site) {
    site.pages.change();
    for (_, target, field) in PURGES {
        assert_eq!(site.ask(&format!("PURGE {target}"), field).status(), 200);
    }
}

fn assert_purged_at(site: &Site, node: usize) {
    for (path, ..) in PURGES {
        assert_eq!(
            version(&site.cache.get_at(node, path)),
            1,
            "{path} at n{node}"
        );
    }
}

#[test]
fn purges_outlast_two_crashes_or_restarts_and_spare_what_was_stored_after_them() {
    for signal in [Signal::SIGKILL, Signal::SIGTERM] {
        let mut site = stored_site();
        change_and_purge(&site);
        restart_all(&mut site.cache, signal);
        restart_all(&mut site.cache, signal);
        (0..3).for_each(|node| assert_purged_at(&site, node));
        let requests = site.pages.origin.requests();
        let conditional: Vec<_> = requests[5..]
            .iter()
            .map(|request| request.has("if-none-match"))
            .collect();
        assert_eq!(conditional, [false, true, true, true], "{signal}");
        if signal == Signal::SIGTERM {
            // What was stored after the purges is spared. A crash might lose it.
            site.pages.change();
            restart_all(&mut site.cache, signal);
            (0..3).for_each(|node| assert_purged_at(&site, node));
        }
        assert_eq!(version(&site.get("/other", "")), 0);
    }
}

#[test]
fn purges_hold_at_a_node_that_was_down_from_its_first_answer() {
    for signal in [Signal::SIGKILL, Signal::SIGTERM] {
        let mut site = stored_site();
        site.cache.end_node(2, signal);
        change_and_purge(&site);
        site.cache.start_again(2);
        assert_purged_at(&site, 2);
        wait_until_caught_up(&site.cache);
        (0..3).for_each(|node| assert_purged_at(&site, node));
        assert_eq!(version(&site.cache.get_at(2, "/other")), 0);
    }
}

/// Its first answer is version 0, of which `sent` bytes come before the gate. Others are version 1.
fn halting_origin(gate: Gate, tag: &'static str, sent: usize) -> Origin {
    let was_asked = AtomicBool::new(false);
    Origin::start(move |_, out| {
        if was_asked.swap(true, SeqCst) {
            return reply(
                out,
                200,
                &format!("{FRESH}\nxkey: {tag}\nETag: \"1\""),
                pattern(1, 0..LONG),
            );
        }
        let head = format!(
            "HTTP/1.1 200 OK\r\n{FRESH}\r\nxkey: {tag}\r\nETag: \"0\"\r\nContent-Length: {LONG}\r\n\r\n"
        );
        let bytes = [head.into_bytes(), pattern(0, 0..LONG)].concat();
        out.write_all(&bytes[..sent])?;
        gate.wait();
        out.write_all(&bytes[sent..])
    })
}

#[test]
fn a_fetch_that_began_before_a_purge_serves_no_request_that_came_after_it() {
    for shape in [Shape::OneBox, Shape::Copies, Shape::Tiers] {
        let cases = PURGES
            .into_iter()
            .flat_map(|purge| [(purge, 0), (purge, 200_000)]);
        let cases = cases.map(|(purge, sent)| {
            let gate = Gate::default();
            (
                halting_origin(gate.clone(), purge.0, sent),
                gate,
                purge,
                sent,
            )
        });
        let cases: Vec<_> = cases.collect();
        let origins = cases.iter().map(|(origin, _, (path, ..), sent)| {
            format!(
                "[[origin]]\nhost = 'h{sent}'\nprefix = '{path}'\nurl = '{}'",
                origin.url()
            )
        });
        let origins: Vec<_> = origins.collect();
        let cache = shape.start(&format!("[http]\n{PURGERS}\n{}", origins.join("\n")), None);
        for (origin, gate, (path, target, field), sent) in cases {
            eprintln!("with {shape:?}, {path} and {sent} bytes sent");
            let (start, host) = (format!("GET {path}"), format!("Host: h{sent}"));
            let mut early = cache.client();
            early.ask(&start, &host);
            wait_until("the fetch", || origin.count() == 1);
            let head = (sent > 0).then(|| early.head());
            let mut purger = cache.client_of(cache.nodes.len() - 1);
            purger.ask(&format!("PURGE {target}"), &format!("{host}\n{field}"));
            assert_eq!(purger.response().status(), 200);
            let mut late: Vec<_> = (0..cache.nodes.len())
                .map(|node| cache.client_of(node))
                .collect();
            for client in &mut late {
                client.ask(&start, &host);
            }
            // Time to join the fetch. Too little makes the test weaker, and never fails it.
            thread::sleep(Duration::from_millis(100));
            gate.open();
            let head = head.unwrap_or_else(|| early.head());
            assert!(version(&early.finish(head)) <= 1);
            for client in &mut late {
                assert_eq!(version(&client.response()), 1);
                assert_eq!(version(&client.ask(&start, &host).response()), 1);
            }
        }
    }
}

#[test]
fn a_fetch_under_way_is_stored_as_fresh_only_if_the_purge_is_of_other_tags() {
    for (field, expected) in [("xkey: t", 1), ("xkey-softpurge: t", 1), ("xkey: other", 0)] {
        let gate = Gate::default();
        let origin = halting_origin(gate.clone(), "t", 0);
        let tables = format!(
            "[http]\n{PURGERS}\n[[origin]]\nprefix = '/'\nurl = '{}'",
            origin.url()
        );
        let cache = Shape::Copies.start(&tables, None);
        let mut early = cache.client();
        early.ask("GET /a", "");
        wait_until("the fetch", || origin.count() == 1);
        assert_eq!(
            cache.client().ask("PURGE /", field).response().status(),
            200
        );
        gate.open();
        assert!(version(&early.response()) <= expected);
        assert_eq!(
            [0, 1, 2].map(|node| version(&cache.get_at(node, "/a"))),
            [expected; 3],
            "{field}"
        );
    }
}
