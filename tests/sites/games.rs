//! curl as a launcher, and download hosts that want a token and forbid storing.

use crate::origin::{Reply, noise, target};
use crate::site::{NOTHING, Names, Site};
use crate::wire::Message;

const HOSTS: &[&str] = &[
    "eu.cdn.games.test",
    "us.cdn.games.test",
    "patches.studio.test",
    "unlisted.test",
];
const NAMES: Names = Names {
    upstream: HOSTS,
    cached: HOSTS,
    direct: &[],
};
const MIB: usize = 1 << 20;

fn depot() -> Vec<u8> {
    noise(7, 3 * MIB)
}

fn downloads(request: &Message) -> Reply {
    let (path, query) = target(request);
    let reply = match (request.field("host").as_str(), path) {
        (_, "/server-status" | "/game.version") => Reply::file(request, "1"),
        _ if !["token=alice", "token=bob"].contains(&query) => return Reply::new(403, ""),
        ("patches.studio.test", _) => Reply::file(request, "a patch"),
        (_, "/depot/7/data") => Reply::file(request, depot()),
        ("eu.cdn.games.test", _) => {
            let url = format!("http://us.cdn.games.test{path}?{query}");
            Reply::new(302, "").with("Location", &url)
        }
        _ => Reply::file(request, "a rare file"),
    };
    reply
        .with("Cache-Control", "private, no-store")
        .with("Set-Cookie", "edge=1")
}

#[test]
fn players_share_ranges_across_hosts_and_tokens() {
    let Some(mut site) = Site::new("A game-download cache", NAMES, &[]) else {
        return;
    };
    let (origin, depot) = (site.start(downloads), depot());
    let get = |url: &str| site.curl(&format!("-H 'Cache-Control: no-cache' {url}"));
    let (eu, us) = ("http://eu.cdn.games.test", "http://us.cdn.games.test");

    // A bad token spoils nothing.
    assert_eq!(get(&format!("{eu}/depot/7/data?token=old")).status(), 403);
    origin.take();
    site.run(site.recipe.block("sh"));
    assert!(site.read("part") == depot[..MIB]);
    assert_eq!(origin.take(), [format!("GET {eu}/depot/7/data 206")]);

    let part = get(&format!("-r 1000-499999 {us}/depot/7/data?token=bob"));
    assert!(part.body == depot[1000..500_000]);
    assert_eq!(origin.take(), NOTHING);

    // Only the rest is fetched, from the host and with the token of the player who wants it.
    assert!(get(&format!("{us}/depot/7/data?token=bob")).body == depot);
    let mut record = origin.take();
    record.dedup();
    assert_eq!(record, [format!("GET {us}/depot/7/data 206")]);
    assert!(get(&format!("{eu}/depot/7/data?token=alice")).body == depot);
    assert_eq!(origin.take(), NOTHING);
    assert_eq!(origin.sent(), depot.len());

    for player in ["alice", "bob"] {
        let rare = get(&format!("{eu}/depot/8/data?token={player}"));
        assert_eq!(rare.text(), "a rare file");
        let patch = get(&format!("patches.studio.test/depot/7/data?token={player}"));
        assert_eq!(patch.text(), "a patch");
    }
    let once = [
        &format!("GET {eu}/depot/8/data 302"),
        &format!("GET {us}/depot/8/data 200"),
        "GET http://patches.studio.test/depot/7/data 200",
    ];
    assert_eq!(origin.take(), once);

    for path in ["/server-status", "/game.version"].repeat(2) {
        get(&format!("{eu}{path}"));
        assert_eq!(origin.take(), [format!("GET {eu}{path} 200")]);
    }

    assert_eq!(get("unlisted.test/depot/7/data?token=bob").status(), 404);
    assert_eq!(origin.take(), NOTHING);
}
