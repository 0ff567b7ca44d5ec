//! Streams, management commands and nodes' announcements parse or are refused.
#![no_main]

#[allow(dead_code, reason = "only the parser and its encoders are used")]
#[allow(clippy::cast_possible_truncation, reason = "as in its own workspace")]
#[path = "../../../cache-ndn/src/rib/message.rs"]
mod message;

use message::Message;
use ndn::management::dataset::FaceStatus;
use ndn::management::{ControlParameters, Request};
use ndn::stream::{MAX_FRAME_BYTES, first_frame};

fn check_stream(mut bytes: &[u8]) {
    while let Ok(Some(frame)) = first_frame(bytes) {
        assert!(frame.len() <= MAX_FRAME_BYTES);
        assert_eq!(first_frame(&frame[..frame.len() - 1]), Ok(None));
        bytes = &bytes[frame.len()..];
    }
    assert!(bytes.len() < MAX_FRAME_BYTES || first_frame(bytes).is_err());
}

fn check_argument(argument: &[u8]) {
    if let Ok(parameters) = ControlParameters::parse(argument) {
        assert_eq!(
            ControlParameters::parse(&parameters.encode()),
            Ok(parameters)
        );
    }
    let _ = FaceStatus::default().matches(argument);
}

fn check_announcement(bytes: &[u8]) {
    let Some(Message::Page { prefixes, .. }) = Message::parse(bytes) else {
        return;
    };
    let read = |page: Vec<u8>| match Message::parse(&page) {
        Some(Message::Page { prefixes, .. }) => prefixes,
        other => panic!("not a page: {other:?}"),
    };
    let pages = message::pages(1, &prefixes).into_iter();
    assert_eq!(pages.flat_map(read).collect::<Vec<_>>(), prefixes);
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    check_stream(bytes);
    check_argument(bytes);
    check_announcement(bytes);
    let name = [b"\x08\x09localhost\x08\x03nfd", bytes].concat();
    check_argument(Request::of(&name).unwrap().argument);
});
