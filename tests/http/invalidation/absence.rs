//! Invalidations that the home, `n1`, was not there to hear.

use testkit::{Admin, Signal, fails};

use super::document::{Document, HOME, URL, put};
use crate::support::{Cache, hashroute};

/// A way to change the document through `n0`.
type Change = fn(&Document, &Cache);

fn replace(_: &Document, cache: &Cache) {
    put(cache, 0, "/doc");
}

fn purge(document: &Document, cache: &Cache) {
    document.mend();
    cache.purge_at(0, URL);
}

fn delete(document: &Document, cache: &Cache, status: u16) {
    document.delete(status);
    let response = cache.get("/doc", "Cache-Control: no-cache");
    assert_eq!(response.status(), status);
}

/// Runs a command that cannot reach `n1`.
fn command_without_the_home(cache: &Cache, words: &[&str]) {
    let mut command = hashroute();
    command.args(words).arg("--config");
    fails(command.arg(cache.path("cluster.toml")), 1, "n1");
}

/// The home must have learnt of the change by its first answer, and must have kept the rest.
fn assert_home_returns_well(document: &Document, cache: &mut Cache) {
    cache.start_again(1);
    document.assert_current(&cache.get_at(1, "/doc"));
    cache.wait_until_down(&[]);
    document.assert_current_everywhere(cache);
    assert!(cache.get("/other", "").is_hit());
}

fn change_while_the_home_is_down(signal: Signal, change: Change) {
    let document = Document::new();
    let mut cache = document.cached_by("", &["", HOME]);
    if signal == Signal::SIGKILL {
        // A crash loses what is not yet written out, and the old body is to survive it.
        cache.end_node(1, Signal::SIGTERM);
        cache.start_again(1);
        cache.wait_until_down(&[]);
    }
    cache.end_node(1, signal);
    change(&document, &cache);
    document.assert_current(&cache.get("/doc", ""));
    assert_home_returns_well(&document, &mut cache);
}

#[test]
fn a_put_reaches_a_home_that_was_stopped() {
    change_while_the_home_is_down(Signal::SIGTERM, replace);
}

#[test]
fn a_put_reaches_a_home_that_was_killed() {
    change_while_the_home_is_down(Signal::SIGKILL, replace);
}

#[test]
fn a_purge_command_that_missed_the_home_need_not_be_repeated() {
    change_while_the_home_is_down(Signal::SIGTERM, |document, cache| {
        document.mend();
        command_without_the_home(cache, &["purge", "--prefix", "http://a.test/d"]);
    });
}

#[test]
fn a_404_or_410_reaches_a_home_that_was_down() {
    change_while_the_home_is_down(Signal::SIGTERM, |document, cache| {
        delete(document, cache, 404);
    });
    change_while_the_home_is_down(Signal::SIGKILL, |document, cache| {
        delete(document, cache, 410);
    });
}

#[test]
fn a_home_that_thaws_gives_no_old_answer_to_the_requests_that_waited() {
    let document = Document::new();
    let cache = document.cached_by("", &["", HOME]);
    for change in [purge, replace] {
        let mut client = cache.client_of(1);
        document.assert_current(&client.ask("GET /doc", "").response());
        cache.nodes[1].daemon.signal(Signal::SIGSTOP);
        change(&document, &cache);
        client.ask("GET /doc", "");
        cache.nodes[1].daemon.signal(Signal::SIGCONT);
        document.assert_current(&client.response());
        cache.wait_until_down(&[]);
        document.assert_current_everywhere(&cache);
    }
}

#[test]
fn a_drained_home_neither_hands_over_nor_brings_back_an_old_body() {
    let document = Document::new();
    let cache = document.cached_by("", &["", HOME]);
    for change in [replace, purge] {
        for words in [&["drain", "n1"][..], &["drain", "n1", "--undo"]] {
            cache.command(words);
            document.assert_current_everywhere(&cache);
            change(&document, &cache);
            document.assert_current_everywhere(&cache);
        }
    }
}

#[test]
fn a_drain_reaches_a_node_that_was_down() {
    let mut cache = Document::new().cached_by("", &["", HOME, ""]);
    for (words, drained) in [(&["drain", "n2"][..], 1), (&["drain", "n2", "--undo"], 0)] {
        cache.end_node(1, Signal::SIGTERM);
        command_without_the_home(&cache, words);
        cache.start_again(1);
        Admin(cache.nodes[1].admin).wait_for_metric("node_drained{node=\"n2\"}", drained);
    }
}

#[test]
fn a_purge_outlasts_a_crash_of_the_only_node_that_knows_it() {
    let document = Document::new();
    let mut cache = document.cached_by("", &["", HOME]);
    cache.end_node(1, Signal::SIGTERM);
    purge(&document, &cache);
    cache.end_node(0, Signal::SIGKILL);
    cache.start_again(0);
    assert_home_returns_well(&document, &mut cache);
}

#[test]
fn a_third_node_passes_a_purge_on_when_the_one_that_took_it_has_gone() {
    let document = Document::new();
    let mut cache = document.cached_by("", &["", HOME, ""]);
    cache.end_node(1, Signal::SIGTERM);
    purge(&document, &cache);
    cache.end_node(0, Signal::SIGKILL);
    cache.start_again(1);
    for node in [1, 2] {
        document.assert_current(&cache.get_at(node, "/doc"));
    }
}

#[test]
fn a_node_that_starts_alone_does_not_use_what_it_stored() {
    let document = Document::new();
    let mut cache = document.cached_by("", &["", HOME]);
    cache.end_node(1, Signal::SIGTERM);
    purge(&document, &cache);
    cache.end_node(0, Signal::SIGTERM);
    cache.start_again(1);
    document.assert_current(&cache.get_at(1, "/doc"));
    // Nor once it has given up on the other.
    cache.wait_until_down(&[0]);
    document.assert_current(&cache.get_at(1, "/doc"));
}

#[test]
fn a_restart_of_all_nodes_keeps_their_hits() {
    let document = Document::new();
    let mut cache = document.cached_by("", &["", HOME, ""]);
    purge(&document, &cache);
    document.assert_current_everywhere(&cache);
    let fetches = document.origin.count();
    (0..3).for_each(|node| cache.end_node(node, Signal::SIGTERM));
    // The home is first, and so finds nobody.
    for node in [1, 0, 2] {
        cache.start_again(node);
    }
    cache.wait_until_down(&[]);
    // The last node's answer to a probe can come before its answer about invalidations.
    for node in &cache.nodes {
        Admin(node.admin).wait_for_metric("invalidations_caught_up", 1);
    }
    document.assert_current_everywhere(&cache);
    assert!(cache.get("/other", "").is_hit());
    assert_eq!(document.origin.count(), fetches);
}

/// Has the home miss `change`, and then far more than the 64 KiB that a small node keeps. Gives
/// whether the home's next request for what never changed was conditional.
fn stay_away_too_long(change: Change) -> bool {
    const SMALL: &str = "capacity = '4MiB'";
    let document = Document::new();
    let mut cache = document.cached_by("", &[SMALL, &format!("{SMALL}\n{HOME}")]);
    cache.end_node(1, Signal::SIGTERM);
    cache.wait_until_down(&[1]);
    change(&document, &cache);
    for number in 0..60 {
        put(&cache, 0, &format!("/{number}/{}", "x".repeat(4000)));
    }
    cache.start_again(1);
    document.assert_current(&cache.get_at(1, "/doc"));
    cache.wait_until_down(&[]);
    document.assert_current_everywhere(&cache);
    assert_eq!(cache.get_at(1, "/other").status(), 200);
    assert!(cache.get_at(1, "/other").is_hit());
    let requests = document.requests_for_other();
    assert_eq!(requests.len(), 2);
    requests[1].has("if-none-match")
}

#[test]
fn a_node_that_missed_more_than_is_kept_revalidates_all() {
    assert!(stay_away_too_long(replace));
}

#[test]
fn a_node_that_missed_more_than_is_kept_fetches_anew_if_that_held_a_purge() {
    assert!(!stay_away_too_long(purge));
}
