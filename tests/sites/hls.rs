//! ffmpeg, and a packager whose stream grows while the first viewer watches.

use std::fmt::Write;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use testkit::wait_until;

use crate::origin::{Reply, target};
use crate::site::{Names, Site};

const NAMES: Names = Names {
    upstream: &["packager.example.org"],
    cached: &[],
    direct: &[],
};
const SEGMENTS: usize = 4;
const FRAMES_EACH: usize = 10;

/// The first `count` segments, each with the viewer's token.
fn playlist(count: usize, query: &str) -> String {
    let mut text = "#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXT-X-MEDIA-SEQUENCE:0\n".to_owned();
    for number in 0..count {
        let _ = writeln!(text, "#EXTINF:1.0,\n{number}.ts?{query}");
    }
    if count == SEGMENTS {
        text += "#EXT-X-ENDLIST\n";
    }
    text
}

/// Records the stream to its end, and counts the frames.
fn watch(site: &Site, viewer: &str) -> usize {
    let record = site.recipe.block("sh").replace("alice", viewer);
    let frames = site.run(&format!(
        "rm -f news.ts; timeout 60 {record} ffmpeg -i news.ts -f framecrc -"
    ));
    frames.lines().filter(|line| !line.starts_with('#')).count()
}

#[test]
fn ffmpeg_follows_a_live_stream_and_viewers_share_its_segments() {
    let Some(mut site) = Site::new("Live HLS", NAMES, &["ffmpeg"]) else {
        return;
    };
    site.run(&format!(
        "ffmpeg -f lavfi -i testsrc=size=160x120:rate={FRAMES_EACH}:duration={SEGMENTS} \
         -c:v mpeg2video -g {FRAMES_EACH} -f hls -hls_time 1 -hls_segment_filename %d.ts all.m3u8"
    ));
    let segments: Vec<_> = (0..SEGMENTS)
        .map(|number| site.read(&format!("{number}.ts")))
        .collect();
    let published = AtomicUsize::new(2);
    let origin = site.start(move |request| {
        let (path, query) = target(request);
        let name = path.strip_prefix("/live/").unwrap();
        let reply = if !["token=alice", "token=bob"].contains(&query) {
            Reply::new(403, "")
        } else if let Some(number) = name.strip_suffix(".ts") {
            Reply::file(request, &segments[number.parse::<usize>().unwrap()])
        } else {
            let count = published.fetch_add(1, SeqCst).min(SEGMENTS);
            Reply::file(request, playlist(count, query))
        };
        reply.with("Cache-Control", "no-cache")
    });
    let segments_fetched = || {
        let record = origin.take();
        record.iter().filter(|line| line.contains(".ts ")).count()
    };

    assert_eq!(watch(&site, "alice"), SEGMENTS * FRAMES_EACH);
    assert_eq!(segments_fetched(), SEGMENTS);
    assert_eq!(watch(&site, "bob"), SEGMENTS * FRAMES_EACH);
    assert_eq!(segments_fetched(), 0);

    let get = |viewer| site.curl(&format!("cache.example.org/live/news.m3u8?token={viewer}"));
    wait_until("a playlist from the store", || get("bob").is_hit());
    assert_eq!(get("bob").field("access-control-allow-origin"), "*");
    assert_eq!(get("bob").text(), playlist(SEGMENTS, "token=bob"));
    assert_eq!(get("mallory").status(), 403);
}
