//! Programs of others: curl, ffmpeg, and the suite `http-cache-tests`.

use std::collections::BTreeSet;
use std::fs;
use std::io::Read;
use std::path::Path;
use std::process::{Command, Stdio};

use serde_json::{Map, Value};
use testkit::{Daemon, free_address, wait_until};

use crate::support::{
    Cache, FRESH, Origin, certify, curl, has_program, hashroute, pattern, reply, run, send_file,
};

const THREE: &[&str] = &["", "", ""];

#[test]
fn curl_speaks_both_versions_with_and_without_tls_and_sees_renewed_certificates() {
    if !has_program("curl") || !has_program("openssl") {
        return;
    }
    let origin = Origin::start(|request, out| match request.word(0) {
        "POST" => reply(
            out,
            200,
            "",
            format!("{} {}", request.text(), request.field("cookie")),
        ),
        _ => reply(
            out,
            200,
            FRESH,
            request.field("x-forwarded-proto").repeat(100_000),
        ),
    });
    let (folder, https) = (tempfile::tempdir().unwrap(), free_address());
    let pairs = ["a.test", "b.test"].map(|name| certify(folder.path(), name));
    let tables = pairs
        .each_ref()
        .map(|[chain, key]| format!("[[http.certificate]]\nchain = '{chain}'\nkey = '{key}'\n"));
    let cache = Cache::cluster(
        &origin.url(),
        &tables.concat(),
        &[&format!("https = '{https}'"), "weight = 1e6"],
    );
    let ask = |host: &str, scheme: &str, version: &str| {
        let mut command = curl();
        command.args([
            "--connect-to",
            &format!(":443:{https}"),
            "--connect-to",
            &format!(":80:{}", cache.nodes[0].http),
        ]);
        command
            .arg("--cacert")
            .arg(folder.path().join(format!("{host}.pem")));
        command.args([
            version,
            "--write-out",
            " %{http_version}",
            &format!("{scheme}://{host}/a"),
        ]);
        command
    };
    for (host, scheme, flag, version) in [
        ("a.test", "https", "--http2", "2"),
        ("a.test", "https", "--http1.1", "1.1"),
        ("b.test", "https", "--http2", "2"),
        ("a.test", "http", "--http2-prior-knowledge", "2"),
        ("a.test", "http", "--http2", "1.1"),
    ] {
        let body = run(&mut ask(host, scheme, flag));
        assert!(
            body == format!("{} {version}", scheme.repeat(100_000)),
            "{scheme} {flag}"
        );
    }
    assert_eq!(origin.count(), 3);
    let raw = "/a`b?q={\"a\":<1>}";
    run(ask("a.test", "https", "--http2").args(["--request-target", raw]));
    assert_eq!(origin.requests()[3].word(1), raw);
    let post = [
        "--data",
        "form",
        "--header",
        "Cookie: a=1",
        "--header",
        "Cookie: b=2",
    ];
    assert_eq!(
        run(ask("a.test", "https", "--http2").args(post)),
        "form a=1; b=2 2"
    );
    certify(folder.path(), "b.test");
    wait_until("the renewed certificate", || {
        ask("b.test", "https", "--http2")
            .output()
            .unwrap()
            .status
            .success()
    });
}

#[test]
fn an_origin_with_tls_must_have_a_certificate_that_is_trusted() {
    if !has_program("openssl") {
        return;
    }
    let (origin, folder, https) = (Origin::echo(), tempfile::tempdir().unwrap(), free_address());
    let [[chain, key], [other_chain, other_key]] =
        ["a.test", "b.test"].map(|name| certify(folder.path(), name));
    let listen = format!("--https-listen={https}");
    let _secure = Cache::serve(
        &origin.url(),
        &[&listen, "--tls-chain", &chain, "--tls-key", &key],
    );
    let status = |trusted| {
        Cache::serve(&format!("https://{https}"), &["--origin-ca", trusted])
            .get("/a", "")
            .status()
    };
    assert_eq!(
        [&other_chain, &chain].map(|chain| status(chain)),
        [502, 200]
    );
    for (chain, key, cause) in [
        (&chain, &other_key, "is not a key for"),
        (&key, &key, "no whole certificate"),
        (&chain, &chain, "no private key"),
    ] {
        let mut serve = hashroute();
        serve.args([
            "serve",
            "--http-origin",
            &origin.url(),
            &listen,
            "--tls-chain",
            chain,
            "--tls-key",
            key,
        ]);
        serve.arg(format!("--admin-listen={}", free_address()));
        let mut refused = Daemon::spawn(serve.arg("--store").arg(folder.path().join("store")));
        assert!(
            !refused.wait().success() && refused.log().contains(cause),
            "{cause}"
        );
    }
}

#[test]
fn curl_gets_two_gibibytes_through_the_cluster_and_resumes_in_bounded_memory() {
    const LEN: u64 = 2 << 30;
    if !has_program("curl") {
        return;
    }
    let origin = Origin::start(|request, out| send_file(request, out, 1, LEN));
    let cache = Cache::cluster(&origin.url(), "", &["capacity = '256MiB'"; 3]);
    let (url, mut most_heap_kib) = (cache.url(&cache.path_at(1)), 0);
    for bytes in [0..LEN / 3, LEN / 3..LEN] {
        let mut download = curl();
        download.args([
            "--header",
            "Host: a.test",
            "--continue-at",
            &bytes.start.to_string(),
            &url,
        ]);
        let mut download = download
            .stdout(Stdio::piped())
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        let (mut body, mut piece) = (download.stdout.take().unwrap(), vec![0; 4 << 20]);
        for at in bytes.clone().step_by(piece.len()) {
            piece.truncate((bytes.end - at) as usize);
            body.read_exact(&mut piece).unwrap();
            assert!(piece == pattern(1, at..at + piece.len() as u64), "at {at}");
            most_heap_kib = cache
                .nodes
                .iter()
                .map(|node| heap_kib(node.daemon.id()))
                .fold(most_heap_kib, u64::max);
        }
        drop(body);
        assert_eq!(download.wait().unwrap().success(), bytes.end == LEN);
    }
    println!("the largest heap was {most_heap_kib} KiB");
    assert!(most_heap_kib * 1024 < 200_000_000);
}

fn heap_kib(process: u32) -> u64 {
    let status = fs::read_to_string(format!("/proc/{process}/status")).unwrap();
    let (_, rest) = status.split_once("RssAnon:").unwrap();
    rest.split_whitespace().next().unwrap().parse().unwrap()
}

#[test]
fn ffmpeg_plays_a_stream_through_the_cluster() {
    if !has_program("ffmpeg") {
        return;
    }
    let folder = tempfile::tempdir().unwrap();
    let (root, list) = (folder.path().to_owned(), folder.path().join("show.m3u8"));
    let ffmpeg = || {
        let mut command = Command::new("ffmpeg");
        command
            .args(["-nostdin", "-loglevel", "error"])
            .env_remove("http_proxy");
        command
    };
    let encode = "-f lavfi -i testsrc=duration=6:size=320x240:rate=10 -c:v mpeg2video -g 10 -hls_time 1 -hls_playlist_type vod";
    run(ffmpeg().args(encode.split(' ')).arg(&list));
    let origin = Origin::start(move |request, out| {
        reply(out, 200, FRESH, fs::read(root.join(&request.word(1)[1..]))?)
    });
    let cache = Cache::cluster(&origin.url(), "", THREE);
    let frames = |input: &str| run(ffmpeg().args(["-i", input, "-f", "framemd5", "-"]));
    let expected = frames(list.to_str().unwrap());
    assert!(expected.lines().count() > 60);
    for _ in 0..2 {
        assert_eq!(frames(&cache.url("/show.m3u8")), expected);
        assert_eq!(origin.count(), fs::read_dir(folder.path()).unwrap().count());
    }
}

/// No cache can pass these: they want a field of a response that the origin never sends.
const UNPASSABLE: [&str; 4] = [
    "stale-close-must-revalidate",
    "stale-close-no-cache",
    "stale-close-proxy-revalidate",
    "stale-close-s-maxage=2",
];
/// These want an `Age` that is malformed or a list to make a response stale, unlike RFC 9111, 5.1.
const OUTDATED: [&str; 9] = [
    "age-parse-dup-0",
    "age-parse-dup-0-twoline",
    "age-parse-dup-old",
    "age-parse-float",
    "age-parse-negative",
    "age-parse-nonnumeric",
    "age-parse-numeric-parameter",
    "age-parse-parameter",
    "age-parse-prefix-twoline",
];
/// These want one client's cookie sent to the next.
const COOKIES: [&str; 2] = [
    "304-etag-update-response-Set-Cookie",
    "headers-store-Set-Cookie",
];
const TRIES_IF_OUTLIVED: usize = 3;
/// Gives each test that applies to a proxy.
const LOAD_TESTS: &str = "const groups = [...(await import('./tests/index.mjs')).default, (await import('./tests/surrogate-control.mjs')).default];
    const tests = groups.flatMap(group => group.tests).filter(test => !test.browser_only);";
const LIST_TESTS: &str = "console.log(JSON.stringify(tests))";
/// Runs the tests of `IDS` through the cache at `BASE`, and prints their results.
const RUN_TESTS: &str = "const { runTests, getResults } = await import('./client/runner.mjs');
    const chosen = tests.filter(test => process.env.IDS.split(' ').includes(test.id));
    await runTests([{ tests: chosen }], (await import('node-fetch')).default, false, process.env.BASE);
    console.log(JSON.stringify(getResults()))";
/// Starts the suite's origin, on loopback alone.
const SERVE: &str = "const { prototype } = (await import('net')).Server, { listen } = prototype;
    prototype.listen = function (port) { return listen.call(this, port, '127.0.0.1') };
    await import('./server/server.mjs')";

#[test]
fn the_outside_suite_passes_through_one_box_and_through_a_cluster() {
    if !has_program("npm") {
        return;
    }
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join("http-cache-tests");
    let suite = folder.join("node_modules/http-cache-tests");
    if !suite.join("cli.mjs").exists() {
        let install = [
            "install",
            "--ignore-scripts",
            "--no-audit",
            "http-cache-tests@0.4.5",
            "--prefix",
        ];
        let _ = Command::new("npm").args(install).arg(&folder).output();
    }
    if !testkit::available("http-cache-tests from npm", suite.join("cli.mjs").exists()) {
        return;
    }
    let node = |script: &str| {
        let mut command = Command::new("node");
        command.current_dir(&suite).args([
            "--no-warnings",
            "--input-type=module",
            "--eval",
            script,
        ]);
        command
    };
    let list = run(&mut node(&format!("{LOAD_TESTS}{LIST_TESTS}")));
    let tests: Vec<Value> = serde_json::from_str(&list).unwrap();
    let run_through = |cache: &Cache, tests: &[&Value]| -> Map<String, Value> {
        let ids: Vec<_> = tests.iter().map(|test| id_of(test)).collect();
        let mut client = node(&format!("{LOAD_TESTS}{RUN_TESTS}"));
        client.env("BASE", cache.url("")).env("IDS", ids.join(" "));
        serde_json::from_str(&run(&mut client)).unwrap()
    };
    let address = free_address();
    let settings = [
        ("protocol", "http"),
        ("port", &address.port().to_string()),
        ("pidfile", "server.pid"),
    ];
    let server = Daemon::spawn(
        node(SERVE).envs(settings.map(|(name, value)| (format!("npm_config_{name}"), value))),
    );
    server.wait_for_log("Listening");
    let origin = format!("http://{address}");
    let caches = [
        (
            "one box",
            Cache::serve(&origin, &["--share-cookies"]),
            &[][..],
        ),
        (
            "three nodes",
            Cache::cluster(&origin, "[http]\nshare_cookies = true", THREE),
            &[],
        ),
        ("one box as it comes", Cache::serve(&origin, &[]), &COOKIES),
    ];
    std::thread::scope(|threads| {
        for (name, cache, excused) in &caches {
            let (tests, run_through) = (&tests, &run_through);
            threads.spawn(move || {
                let mut due: Vec<_> = tests.iter().collect();
                let mut results = Map::new();
                for _ in 0..TRIES_IF_OUTLIVED {
                    results.extend(run_through(cache, &due));
                    due.retain(|test| was_outlived(test, &results[id_of(test)]));
                    if due.is_empty() {
                        break;
                    }
                }
                judge(name, tests, &results, excused);
            });
        }
    });
}

fn id_of(test: &Value) -> &str {
    test["id"].as_str().unwrap()
}

/// Whether a test missed a response that is fresh for two seconds. The suite runs a hundred tests
/// at once, and on a busy machine its origin then takes longer than that to answer.
fn was_outlived(test: &Value, result: &Value) -> bool {
    let requests = test["requests"].to_string();
    let is_brief = requests.contains("\"max-age=2\"") || requests.contains("\"max-age=2,");
    is_brief && result.to_string().contains("does not come from cache")
}

fn judge(name: &str, tests: &[Value], results: &Map<String, Value>, excused: &[&str]) {
    let failures = |kind: &str| {
        let of_kind = tests
            .iter()
            .filter(|test| test["kind"].as_str().unwrap_or("required") == kind);
        let ids: Vec<_> = of_kind.map(id_of).collect();
        let failed: BTreeSet<_> = ids
            .iter()
            .copied()
            .filter(|&id| results[id] != true)
            .collect();
        println!(
            "{name}: {} of {} {kind} tests pass",
            ids.len() - failed.len(),
            ids.len()
        );
        for &id in &failed {
            println!("{name}:   {id}: {}", results[id]);
        }
        (failed, ids.len())
    };
    let ((required, _), (optimal, all_optimal)) = (failures("required"), failures("optimal"));
    assert_eq!(
        required,
        UNPASSABLE
            .iter()
            .chain(&OUTDATED)
            .chain(excused)
            .copied()
            .collect(),
        "{name}"
    );
    assert!(optimal.len() * 10 <= all_optimal, "{name}: {optimal:?}");
}
