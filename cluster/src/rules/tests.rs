use super::glob::{Glob, NameGlob};
use super::{Keys, RuleSet};
use crate::{Config, ConfigError, HttpUrl};

/// The rules start at line 12.
fn read(rules: &str) -> Result<Config, ConfigError> {
    let text = format!(
        "version = 1\nallow = ['::1']\n[[origin]]\nhost = '*.test'\nprefix = '/'\nurl = 'http://o'\n\
         [[node]]\nname = 'n'\nlisten = '[::1]:1'\nstore = 's'\ncapacity = '1MiB'\n[[http.rule]]\n{}",
        rules
            .replace("; ", "\n")
            .replace(" | ", "\n[[http.rule]]\n")
    );
    Config::from_bytes(text.as_bytes())
}

fn url(text: &str) -> HttpUrl {
    text.parse().unwrap()
}

/// The plainest reading of a path's pattern.
fn matches(pattern: &str, text: &str) -> bool {
    let rests = || (0..=text.len()).map(|at| text.split_at(at));
    if let Some(pattern) = pattern.strip_prefix("**") {
        rests().any(|(_, rest)| matches(pattern, rest))
    } else if let Some(pattern) = pattern.strip_prefix('*') {
        rests().any(|(taken, rest)| !taken.contains('/') && matches(pattern, rest))
    } else if pattern.is_empty() || text.is_empty() {
        pattern == text
    } else {
        pattern[..1] == text[..1] && matches(&pattern[1..], &text[1..])
    }
}

fn random_text(random: &mut fastrand::Rng, pieces: &[&str], most: usize) -> String {
    let len = random.usize(1..=most);
    (0..len)
        .map(|_| pieces[random.usize(..pieces.len())])
        .collect()
}

#[test]
fn all_rules_are_matched_at_once_as_each_would_be_alone() {
    let mut random = fastrand::Rng::with_seed(1);
    let (mut hits, pieces) = (0, ["a", "b", "/", "*", "**"]);
    for _ in 0..20 {
        let mut pattern =
            || ["/", "*"][random.usize(..2)].to_owned() + &random_text(&mut random, &pieces, 4);
        let patterns: Vec<_> = (0..30).map(|_| pattern()).collect();
        let rules = patterns
            .iter()
            .map(|path| format!("host = 'a*'; path = '{path}'"));
        let config = read(&rules.collect::<Vec<_>>().join(" | ")).unwrap();
        let mut matcher = RuleSet::new(&config.http.rules).unwrap().matcher();
        for _ in 0..100 {
            let path = format!("/{}", random_text(&mut random, &pieces[..3], 5));
            let settings =
                matcher.settings(&url(&format!("http://ab:8{path}?a/b")), [].into_iter());
            let alone: Vec<_> = (0..30)
                .filter(|&at| matches(&patterns[at], &path))
                .collect();
            assert_eq!(settings.matched, alone, "{path} {patterns:?}");
            hits += alone.len();
        }
    }
    assert!(hits > 2000);
}

#[test]
fn a_matcher_stays_right_when_it_has_met_more_than_it_keeps() {
    let letters = || ('a'..='p').map(String::from);
    let rules = letters().map(|letter| format!("path = '**{letter}**' | cookie = '*{letter}*'"));
    let config = read(&rules.collect::<Vec<_>>().join(" | ")).unwrap();
    let mut matcher = RuleSet::new(&config.http.rules).unwrap().matcher();
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..10_000 {
        let texts = [(); 3].map(|()| letters().filter(|_| random.bool()).collect::<String>());
        let holds = |letter: String| {
            [
                texts[0].contains(&letter),
                texts[1..].concat().contains(&letter),
            ]
        };
        let right = (0..).zip(letters().flat_map(holds)).filter(|rule| rule.1);
        let (url, cookies) = (url(&format!("http://a/{}", texts[0])), &texts[1..]);
        let found = matcher.settings(&url, cookies.iter().map(String::as_bytes));
        assert!(found.matched.iter().copied().eq(right.map(|rule| rule.0)));
    }
}

#[test]
fn patterns_are_compared_by_what_they_match() {
    let mut texts = vec![String::new()];
    for at in 0..364 {
        texts.extend(["a", "b", "/"].map(|last| format!("{}{last}", texts[at])));
    }
    let (mut random, mut covered) = (fastrand::Rng::with_seed(1), 0);
    for _ in 0..400 {
        let [one, other] = [(); 2].map(|()| random_text(&mut random, &["a", "/", "*", "**"], 3));
        let (ours, theirs) = (Glob::of_path(&one), Glob::of_path(&other));
        let of_other = || texts.iter().filter(|text| matches(&other, text));
        let overlaps = of_other().any(|text| matches(&one, text));
        assert_eq!(ours.overlaps(&theirs), overlaps, "{one} {other}");
        if ours.covers(&theirs) {
            assert!(of_other().all(|text| matches(&one, text)), "{one} {other}");
            covered += 1;
        }
        let name: NameGlob = one.parse().unwrap();
        for text in &texts[..120] {
            assert_eq!(name.matches(text), matches(&one.replace('*', "**"), text));
        }
    }
    assert!(covered > 50);
}

#[test]
fn the_key_leaves_out_what_the_rules_say() {
    let config = read(
        "ignore_query = ['t', 'utm_*'] | path = '/all'; ignore_query = true | \
         host = '*.b.test'; key_host = 'B.test' | path = '/own'; key_host = false; ignore_query = []",
    );
    let config = config.unwrap();
    let mut keys = Keys::new(&config);
    for (asked, key) in [
        ("a.test/?t=1&a=t&utm_x&&tt=2", "a.test/?a=t&&tt=2"),
        ("a.test/?%74=1", "a.test/"),
        ("a.test/?", "a.test/?"),
        ("a.test/?t=1;page=2", "a.test/?t=1;page=2"),
        ("a.test/all?t=1;page=2&", "a.test/all"),
        ("X.y.b.test.:81/?t", "b.test/"),
        ("x.b.test/own?t", "x.b.test/own?t"),
        ("xb.test/", "xb.test/"),
    ] {
        let [asked, key] = [asked, key].map(|rest| url(&format!("http://{rest}")));
        assert_eq!(keys.of(&asked), key);
    }
    for (target, spelling) in [("/%7Ea?t=1&b", Some("/%7Ea?b")), ("/a?t=%7E", None)] {
        let asked = url(&format!("http://a.test{target}"));
        let (settings, key) = (keys.settings(&asked, &[]), keys.of(&asked));
        let found = settings.spelling(target.as_bytes(), &asked, &key);
        assert_eq!(found.as_deref(), spelling.map(str::as_bytes));
    }
}

#[test]
fn a_domain_lists_the_hosts_under_it_and_no_others() {
    let config = read("follow_redirects = '*.A.test'").unwrap();
    let mut matcher = RuleSet::new(&config.http.rules).unwrap().matcher();
    let settings = matcher.settings(&url("http://x.a.test/"), [].into_iter());
    for (place, is_listed) in [
        ("http://x.a.test/", true),
        ("https://X.y.A.TEST/", true),
        ("http://x.a.test:22/", false),
        ("http://a.test/", false),
        ("http://xa.test/", false),
        ("http://x.a.test.b.test/", false),
        ("http://b.test/x.a.test", false),
    ] {
        let is_followed = settings.follows_redirect_to(&url(place));
        assert_eq!(is_followed, is_listed, "{place}");
    }
}

#[test]
fn a_purge_by_prefix_reaches_every_key_under_it() {
    let config = read("ignore_query = 't' | path = '/pool/**.deb'; key_host = 'debs'").unwrap();
    for (prefix, all) in [
        ("/po", "http://a.test/po* http://debs/po*"),
        ("/dists/", "http://a.test/dists/*"),
        (
            "/a?t=1",
            "http://a.test/a?t=1* http://a.test/a http://a.test/a?*",
        ),
    ] {
        let purges = Keys::new(&config).to_purge(&url(&format!("http://a.test{prefix}")), true);
        let text =
            |one: &super::KeyPurge| one.key.as_str().to_owned() + &"*".repeat(one.as_prefix.into());
        assert_eq!(purges.iter().map(text).collect::<Vec<_>>().join(" "), all);
    }
}

#[test]
fn a_file_with_every_setting_reads_back_as_it_was_written() {
    let config = read(
        "host = ['a.test', '*.B.test']; path = '/é %7e/**'; cookie = 'in_*'; lifetime = '30d'; \
         share_private = true; bypass = false; strip_cookies = true; ignore_reload = true; \
         follow_redirects = ['*.c.test', '[::1]:81']; request_headers = { Host = 'x:1', b = false }; \
         response_headers = { A = 1 } | status = [404, '3XX']; lifetime = false | \
         ignore_query = true; key_host = 'k' | key_host = false; follow_redirects = false",
    );
    let config = config.unwrap();
    let text = config.to_toml().unwrap();
    assert!(text.contains("/%C3%A9%20~/**"), "{text}");
    assert_eq!(Config::from_bytes(text.as_bytes()), Ok(config));
}

#[test]
fn a_bad_rule_is_refused_at_its_line() {
    for (rule, cause) in [
        ("lifetme = '1h'", "did you mean \"lifetime\""),
        ("lifetime = 60", "not a time"),
        ("host = 'http://a.test'", "no scheme or port"),
        ("host = '.a.test'", "\"*.a.test\""),
        ("host = []", "needs a value"),
        ("path = 'live/*'", "must start with"),
        ("path = '/a?b'", "query"),
        (r"path = '\.(css|js)$'", "write a list"),
        ("cookie = 'a=b'", "no value"),
        ("status = 99", "not a status"),
        ("bypass = true; status = 404", "only lifetime"),
        (
            "cookie = 'a'; ignore_query = true",
            "cannot depend on a cookie",
        ),
        ("key_host = '*.a.test'", "one host"),
        ("follow_redirects = ['*']", "must be a host"),
        ("follow_redirects = ['*.0.0.1']", "must be a host"),
        ("follow_redirects = true", "or a list"),
        ("request_headers = { A = \"b\\r\\nC: d\" }", "line break"),
        ("request_headers = { A = '$remote_addr' }", "variable"),
        ("request_headers = { Host = false }", "Host must be"),
        ("response_headers = { 'A: b' = 'c' }", "not the name"),
        (
            "response_headers = { content-length = 1 }",
            "no rule can change",
        ),
    ] {
        let error = read(&format!("bypass = true | {rule}")).unwrap_err();
        assert!(error.cause.contains(cause), "{rule}: {error}");
        assert_eq!(error.line, Some(15), "{rule}");
    }
}

#[test]
fn only_a_rule_that_can_never_apply_is_warned_of() {
    for (rules, cause) in [
        ("path = '/a'", Some("sets nothing")),
        ("path = '*.m3u8'; bypass = true", Some("no path matches")),
        ("path = '/a/../b'; bypass = true", Some("no path matches")),
        ("host = 'a.tset'; bypass = true", Some("no origin")),
        ("status = 206; lifetime = '1m'", Some("status 200")),
        ("bypass = true; lifetime = '1m'", Some("its lifetime")),
        ("status = 403; lifetime = '1m'", Some("never stored")),
        (
            "path = '**.ts'; lifetime = '1s' | lifetime = '1h'",
            Some("by rule 2"),
        ),
        (
            "path = '/a/*'; lifetime = '1s' | path = '/**'; bypass = true",
            Some("by rule 2"),
        ),
        ("lifetime = '1h' | path = '**.ts'; lifetime = '1s'", None),
        ("lifetime = '1h' | cookie = '*'; bypass = true", None),
        (
            "lifetime = '1h'; strip_cookies = true | lifetime = '1s'",
            None,
        ),
        ("status = '4xx'; lifetime = '1s' | lifetime = '1h'", None),
        (
            "lifetime = '1h' | bypass = true | path = '/a'; bypass = false",
            None,
        ),
    ] {
        let warnings = read(rules).unwrap().warnings();
        assert_eq!(warnings.len(), cause.iter().len(), "{rules}: {warnings:?}");
        for (warning, cause) in warnings.iter().zip(cause) {
            assert!(warning.cause.contains(cause), "{warning}");
            assert_eq!(warning.line, Some(12));
        }
    }
}
