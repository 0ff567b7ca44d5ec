//! Interests, Data and names parse or are refused, and read back as they are written.
#![no_main]

use ndn::link::LpPacket;
use ndn::{Data, Forwarding, Interest, Name, name};

fn check_name(bytes: &[u8]) {
    let Ok(parsed) = Name::from_bytes(bytes) else {
        return;
    };
    assert_eq!(parsed.to_string().parse::<Name>().as_ref(), Ok(&parsed));
    assert!(name::prefixes(bytes).all(|prefix| Name::from_bytes(prefix).is_ok()));
    assert!(Name::from_bytes(name::split_digest(bytes).0).is_ok());
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    check_name(bytes);
    if let Ok(Ok(parsed)) = str::from_utf8(bytes).map(str::parse::<Name>) {
        assert_eq!(parsed.to_string().parse::<Name>(), Ok(parsed));
    }
    let Ok(LpPacket { payload, .. }) = LpPacket::parse(bytes) else {
        return;
    };
    if let Ok(data) = Data::parse(payload) {
        check_name(data.name);
        std::hint::black_box(data.is_corrupt());
    }
    if let Ok(interest) = Interest::parse(payload) {
        check_name(interest.name);
        let lifetime_ms = [interest.lifetime_ms, 70_000][bytes.len() % 2];
        let wire = interest.rewritten(Forwarding {
            nonce: [1; 4],
            lifetime_ms,
            hops: 1,
        });
        if wire.len() <= ndn::MAX_PACKET_BYTES {
            let sent = Interest::parse(&wire).unwrap();
            assert_eq!((sent.name, sent.digest), (interest.name, interest.digest));
            assert_eq!((sent.nonce, sent.lifetime_ms), (Some([1; 4]), lifetime_ms));
            assert_eq!(
                sent.hop_limit,
                interest.hop_limit.map(|hops| hops.saturating_sub(1))
            );
            assert!(sent.hints().eq(interest.hints()));
            assert_eq!(
                sent.has_valid_parameters_digest(),
                interest.has_valid_parameters_digest()
            );
        }
    }
});
