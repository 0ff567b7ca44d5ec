//! What a published folder answers, and what it keeps to itself.

use std::fs;
use std::os::unix::fs::symlink;

use ndn::link::{LpPacket, nack};
use ndn::publish::Publisher;
use ndn::{Data, Name};
use tempfile::TempDir;
use testkit::{interest, interest_with, name};

fn any_under(text: &str) -> Vec<u8> {
    interest_with(text, |interest| interest.can_be_prefix = true)
}

fn is_refused(publisher: &Publisher, interest: &[u8]) -> bool {
    let reply = publisher.reply(interest).unwrap();
    LpPacket::parse(&reply).unwrap().headers.nack == Some(nack::NO_ROUTE)
}

#[test]
fn segments_add_up_to_the_file_at_every_boundary() {
    let folder = TempDir::new().unwrap();
    let publisher = Publisher::new(folder.path(), name("/p"), 4, 1000).unwrap();
    for (len, last) in [(0, 0), (3, 0), (4, 0), (5, 1), (8, 1), (9, 2)] {
        let content = &b"012345678"[..len];
        fs::write(folder.path().join("f"), content).unwrap();
        let metadata = publisher.reply(&any_under("/p/f/32=metadata")).unwrap();
        let version = Name::from_bytes(&Data::parse(&metadata).unwrap().content[2..]).unwrap();
        let ask = |number| interest(&format!("{version}/seg={number}"));
        let mut whole = Vec::new();
        for number in 0..=last {
            let reply = publisher.reply(&ask(number)).unwrap();
            let segment = Data::parse(&reply).unwrap();
            assert_eq!(
                (segment.final_segment, segment.freshness_ms),
                (Some(last), 1000)
            );
            whole.extend_from_slice(segment.content);
        }
        assert_eq!(whole, content);
        for absent in [ask(last + 1), ask(u64::MAX), interest("/p/f/v=1/seg=0")] {
            assert!(is_refused(&publisher, &absent));
        }
    }
}

#[test]
fn nothing_hidden_or_outside_the_folder_is_served() {
    let folder = TempDir::new().unwrap();
    let path = |file| folder.path().join(file);
    fs::create_dir_all(path("public/sub")).unwrap();
    for file in ["secret", "public/.hidden", "public/shown"] {
        fs::write(path(file), "text").unwrap();
    }
    symlink(path("secret"), path("public/out")).unwrap();
    symlink(path("public/shown"), path("public/in")).unwrap();
    let publisher = Publisher::new(&path("public"), Name::default(), 8000, 0).unwrap();
    for text in ["/shown", "/in"] {
        assert!(!is_refused(&publisher, &any_under(text)), "{text}");
    }
    let absolute = format!(
        "/{}",
        path("secret").display().to_string().replace('/', "%2F")
    );
    for text in [
        "/...../secret",
        "/sub%2F..%2F..%2Fsecret",
        "/.hidden",
        "/out",
        "/sub",
        "/shown%00",
        &absolute,
    ] {
        assert!(is_refused(&publisher, &any_under(text)), "{text}");
    }
}
