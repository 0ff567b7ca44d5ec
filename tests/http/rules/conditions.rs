//! Which rules match a request.

use std::fmt::Write;

use super::site::{Shape, Site};
use crate::support::FRESH;

/// A rule's conditions, a target, a request's fields, and whether they match.
const CASES: &[(&str, &str, &str, bool)] = &[
    ("host = 'a.test'", "/", "Host: A.Test:8080", true),
    ("host = 'A.TEST'", "/", "", true),
    ("host = 'a.test'", "/", "Host: aa.test", false),
    ("host = '*.a.test'", "/", "Host: x.y.a.test", true),
    ("host = '*.a.test'", "/", "", false),
    ("host = '*.a.test'", "/", "Host: x.a.test.b", false),
    ("host = ['b.test', 'img*']", "/", "Host: img1.c", true),
    ("path = '/a'", "/a?b", "", true),
    ("path = '/a'", "/a/b", "", false),
    ("path = '/a'", "/A", "", false),
    ("path = '/a/*'", "/a/b", "", true),
    ("path = '/a/*'", "/a/b/c", "", false),
    ("path = '/a/*'", "/a/b%2Fc", "", true),
    ("path = '/a/**'", "/a/b/c", "", true),
    ("path = '/a/**'", "/a/../b", "", false),
    ("path = '/a/**'", "/b/../%61/c", "", true),
    ("path = '**.css'", "/a/b.css", "", true),
    ("path = '**.css'", "/a?b.css", "", false),
    ("path = '**.css'", "/a.css/b", "", false),
    ("path = '**/x/**'", "/x/a", "", true),
    ("path = '**/x/**'", "/ax/b", "", false),
    ("path = '/**/a*b'", "/a/ab/aabb", "", true),
    ("path = ['/b', '/c']", "/c", "", true),
    ("cookie = 'id'", "/", "Cookie: a=1; id=2", true),
    ("cookie = 'id'", "/", "Cookie: a=1\nCookie: id=", true),
    ("cookie = 'id'", "/", "Cookie: a=id; sid=1", false),
    ("cookie = 'id'", "/", "", false),
    ("cookie = ['x', 'in_*']", "/", "Cookie: a=1;in_7=b", true),
    ("host = 'a.test', path = '/a'", "/a", "", true),
    ("host = 'b.test', path = '/a'", "/a", "", false),
    ("cookie = 'id', path = '/a'", "/b", "Cookie: id=1", false),
];

#[test]
fn a_rule_applies_if_all_its_conditions_hold() {
    let mut rules = "rule = [{ lifetime = '1h' },\n".to_owned();
    for (number, (conditions, ..)) in CASES.iter().enumerate() {
        let _ = writeln!(
            rules,
            "{{ {conditions}, response_headers.Rule-{number} = 'yes' }},"
        );
    }
    for site in Site::each(&(rules + "]")) {
        for (number, case @ &(_, target, fields, matches)) in CASES.iter().enumerate() {
            site.get(target, fields);
            let responses = site.get_each_way(target, fields);
            let marked = responses.map(|response| response.has(&format!("rule-{number}")));
            assert_eq!(marked, [matches; 4], "{case:?}");
        }
    }
}

#[test]
fn a_later_rule_wins_key_by_key_and_can_undo_a_setting() {
    let rules = "rule = [
        { lifetime = '1h', ignore_query = ['t'], strip_cookies = true, key_host = 'k.test' },
        { path = '/short', lifetime = '5m' },
        { path = '/own', lifetime = false },
        { path = '/query', ignore_query = [] },
        { path = '/host', key_host = false },
        { path = '/cookie', strip_cookies = false },
        { path = '/passed/**', bypass = true },
        { path = '/passed/not', bypass = false },
    ]";
    let site = Site::start(Shape::OneBox, rules);
    // Minutes, and whether the cookie, the query and the host count.
    for (path, expected) in [
        ("/short", (Some(5), [false; 3])),
        ("/own", (Some(10), [false; 3])),
        ("/cookie", (Some(60), [true, false, false])),
        ("/query", (Some(60), [false, true, false])),
        ("/host", (Some(60), [false, false, true])),
        ("/passed/a", (None, [true; 3])),
        ("/passed/not", (Some(60), [false; 3])),
    ] {
        site.pages.set(path, 200, FRESH);
        site.get(path, "Cookie: a=1");
        let counts = [
            site.pages.last().has("cookie"),
            site.fetches(&format!("{path}?t=1"), ""),
            site.fetches(path, "Host: b.test"),
        ];
        assert_eq!((site.minutes(path), counts), expected, "{path}");
    }
}

#[test]
fn the_last_of_a_thousand_rules_applies() {
    let mut rules = String::new();
    for number in 1..=1000 {
        let _ = writeln!(
            rules,
            "[[http.rule]]\npath = '/{number}/**'\nlifetime = '{number}m'"
        );
    }
    let site = Site::start(Shape::OneBox, &rules);
    for number in [64, 65, 129, 1000] {
        let path = format!("/{number}/a");
        site.get(&path, "");
        assert_eq!(site.minutes(&path), Some(number));
    }
}
