//! Interests, Data and link headers.

use std::time::Duration;

use fastrand::Rng;
use ndn::link::{Headers, LpPacket, PitToken, nack};
use ndn::{Data, DataBuilder, Interest, InterestBuilder, MAX_PACKET_BYTES, name};
use testkit::{data, interest, mutate};

use crate::names::random_name;

fn random_interest(rng: &mut Rng) -> InterestBuilder {
    InterestBuilder {
        can_be_prefix: rng.bool(),
        must_be_fresh: rng.bool(),
        nonce: Some(rng.u32(..).to_be_bytes()),
        lifetime: rng
            .bool()
            .then(|| Duration::from_millis(rng.u64(..) >> rng.u8(..64))),
        hop_limit: rng.bool().then(|| rng.u8(..)),
    }
}

fn random_headers(rng: &mut Rng) -> Headers {
    Headers {
        token: PitToken::new(&vec![rng.u8(..); rng.usize(..=32)]).unwrap(),
        nack: rng.bool().then(|| rng.u64(..300)),
        no_cache: rng.bool(),
        congestion_mark: rng.bool(),
    }
}

#[test]
fn a_nack_is_laid_out_as_the_specification_says() {
    let builder = InterestBuilder {
        can_be_prefix: true,
        must_be_fresh: true,
        nonce: Some([1, 2, 3, 4]),
        lifetime: Some(Duration::from_secs(1)),
        hop_limit: Some(9),
    };
    let headers = Headers {
        token: PitToken::new(b"t").unwrap(),
        nack: Some(nack::NO_ROUTE),
        no_cache: false,
        congestion_mark: false,
    };
    let expected: [&[u8]; 4] = [
        b"\x64\x26\x62\x01t",
        b"\xfd\x03\x20\x05\xfd\x03\x21\x01\x96",
        b"\x50\x18\x05\x16\x07\x03\x08\x01a",
        b"\x21\x00\x12\x00\x0a\x04\x01\x02\x03\x04\x0c\x02\x03\xe8\x22\x01\x09",
    ];
    assert_eq!(
        headers.frame(&builder.encode(&testkit::name("/a"))),
        expected.concat()
    );
}

#[test]
fn packets_read_back_and_forwarding_changes_only_nonce_and_hop_limit() {
    let mut rng = Rng::with_seed(2);
    for _ in 0..2000 {
        let (name, builder, headers) = (
            random_name(&mut rng),
            random_interest(&mut rng),
            random_headers(&mut rng),
        );
        let wire = headers.frame(&builder.encode(&name));
        let frame = LpPacket::parse(&wire).unwrap();
        let parsed = Interest::parse(frame.payload).unwrap();
        assert_eq!(frame.headers, headers);
        assert_eq!(
            (parsed.name, parsed.digest),
            name::split_digest(name.as_bytes())
        );
        assert_eq!(
            (parsed.can_be_prefix, parsed.must_be_fresh),
            (builder.can_be_prefix, builder.must_be_fresh)
        );
        assert_eq!(
            parsed.lifetime_ms,
            builder
                .lifetime
                .map_or(4000, |time| time.as_millis() as u64)
        );
        let hop_limit = builder.hop_limit.map(|hops| hops.saturating_sub(1));
        let next = InterestBuilder {
            nonce: Some([9; 4]),
            hop_limit,
            ..builder
        };
        assert_eq!(parsed.forwarded([9; 4], 1), next.encode(&name));
        let forwarding = ndn::Forwarding {
            nonce: [9; 4],
            lifetime_ms: 70_000,
            hops: 1,
        };
        let lifetime = Some(Duration::from_secs(70));
        assert_eq!(
            parsed.rewritten(forwarding),
            InterestBuilder { lifetime, ..next }.encode(&name)
        );

        let (freshness, last, content) = (
            rng.u64(..),
            Some(rng.u64(..70_000)),
            vec![1; rng.usize(..600)],
        );
        let wire = DataBuilder {
            freshness_ms: Some(freshness),
            final_segment: last,
        }
        .encode(&name, &content);
        let parsed = Data::parse(&wire).unwrap();
        assert_eq!(
            (parsed.name, parsed.content),
            (name.as_bytes(), &content[..])
        );
        assert_eq!(
            (parsed.freshness_ms, parsed.final_segment),
            (freshness, last)
        );
        assert!(!parsed.is_corrupt());
    }
}

#[test]
fn a_mutated_packet_is_refused_or_stays_consistent() {
    let mut rng = Rng::with_seed(3);
    let mut accepted = 0;
    for _ in 0..30_000 {
        let name = random_name(&mut rng);
        let packet = if rng.bool() {
            random_interest(&mut rng).encode(&name)
        } else {
            DataBuilder::default().encode(&name, b"content")
        };
        let wire = mutate(&random_headers(&mut rng).frame(&packet), &mut rng);
        let Ok(LpPacket { payload, .. }) = LpPacket::parse(&wire) else {
            continue;
        };
        if let Ok(parsed) = Interest::parse(payload) {
            let forwarded = parsed.forwarded([9; 4], 0);
            let again = Interest::parse(&forwarded).unwrap();
            assert_eq!(
                (again.name, again.hop_limit, again.nonce),
                (parsed.name, parsed.hop_limit, Some([9; 4]))
            );
            accepted += 1;
        }
        if let Ok(parsed) = Data::parse(payload) {
            assert!(
                parsed.content == b"content"
                    || parsed.is_corrupt()
                    || !payload.ends_with(&packet[packet.len() - 39..])
            );
        }
    }
    assert!(accepted > 1000);
}

#[test]
fn no_truncated_or_oversized_packet_is_accepted() {
    let (ask, reply) = (interest("/a/b"), data("/a/b", Some(1), b"content"));
    assert!((0..ask.len()).all(|len| Interest::parse(&ask[..len]).is_err()));
    assert!((0..reply.len()).all(|len| Data::parse(&reply[..len]).is_err()));
    assert!(Interest::parse(&[&ask[..], &[0]].concat()).is_err());
    assert!(Data::parse(&data("/a", None, &[0; MAX_PACKET_BYTES])).is_err());
}
