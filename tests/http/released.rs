//! A store as commit 5419040 left it: `hashroute serve --capacity 4MiB` wrote the fixture, from
//! the requests that are made here and a purge of `/purged`.

use std::fmt::Write;
use std::process::Command;

use tempfile::TempDir;
use testkit::{Daemon, Peer, checkout, free_address, interest};

use crate::support::{Client, Origin, hashroute, reply, run};

const FIXTURE: &str = "tests/http/fixtures/store-5419040.tar.gz";
/// What that commit counted before it stopped.
const ENTRIES: usize = 34;

fn long_body() -> String {
    (0..40_000).fold(String::new(), |mut body, line| {
        let _ = writeln!(body, "{:07}", line / 64);
        body
    })
}

#[test]
fn a_store_of_the_last_release_opens_whole() {
    let folder = TempDir::new().unwrap();
    run(Command::new("tar")
        .arg("-xzf")
        .arg(checkout().join(FIXTURE))
        .current_dir(&folder));
    let origin = Origin::start(|request, out| match &*request.field("if-none-match") {
        "\"1\"" => reply(out, 304, "", ""),
        _ => reply(out, 200, "Cache-Control: no-store", "from the origin"),
    });
    let (long, producer) = (long_body(), Peer::default());
    // The second start finds what this release has added to the folder.
    for _ in 0..2 {
        let [http, ndn, admin] = [(); 3].map(|()| free_address());
        let mut command = hashroute();
        command
            .current_dir(&folder)
            .args(["serve", "--store=store", "--capacity=4MiB"])
            .args([
                format!("--http-origin={}", origin.url()),
                format!("--ndn-origin=udp://{}", producer.address()),
                format!("--http-listen={http}"),
                format!("--ndn-listen={ndn}"),
                format!("--admin-listen={admin}"),
            ]);
        let mut daemon = Daemon::start(&mut command);
        let metrics = Client::new(admin)
            .ask("GET /metrics", &format!("Host: {admin}"))
            .response();
        assert!(
            metrics
                .text()
                .contains(&format!("\nhashroute_store_entries {ENTRIES}\n"))
        );
        for (target, fields, status, body) in [
            ("/page", "", 200, "/page"),
            ("/long", "", 200, &long[..]),
            (
                "/part",
                "Range: bytes=100000-100099",
                206,
                &long[100_000..100_100],
            ),
            (
                "/varied",
                "Accept-Language: de, fa\nX-Mode: a,b",
                200,
                "fa, DE a, b",
            ),
            ("/varied", "", 200, "None None"),
            ("/moved", "", 301, "/moved"),
            ("/missing", "", 404, "/missing"),
            ("/empty", "", 204, ""),
            ("/caf%c3%a9%7e", "", 200, "/caf%C3%A9~"),
            ("/caf%C3%A9~", "", 200, "/caf%C3%A9~"),
            ("/stale", "", 200, "/stale"),
            ("/purged", "", 200, "from the origin"),
        ] {
            let response = Client::new(http)
                .ask(&format!("GET {target}"), fields)
                .response();
            assert!(
                response.status() == status && response.text() == body,
                "{target}"
            );
            assert_eq!(
                response.is_hit(),
                !["/stale", "/purged"].contains(&target),
                "{target}"
            );
        }
        assert_eq!(
            Peer::default()
                .ask(ndn, &interest("/item/1"))
                .data()
                .content,
            b"stored"
        );
        assert!(daemon.stop().success());
    }
}
