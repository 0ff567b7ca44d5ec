//! Link fragments.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use fastrand::Rng;
use ndn::link::{Headers, LpPacket, PitToken};
use ndn::{MAX_PACKET_BYTES, Reassembler, ReassemblyError};

fn add(
    reassembler: &mut Reassembler,
    port: u16,
    fragment: &[u8],
    now: Instant,
) -> Result<Option<Vec<u8>>, ReassemblyError> {
    reassembler.add(
        SocketAddr::from(([127, 0, 0, 1], port)),
        &LpPacket::parse(fragment).unwrap(),
        now,
    )
}

fn halves(sequence: u64) -> Vec<Vec<u8>> {
    Headers::default()
        .fragments(&[5; 300], 256, sequence)
        .collect()
}

#[test]
fn pieces_of_two_senders_in_any_order_make_their_own_packets() {
    let (mut rng, now) = (Rng::with_seed(4), Instant::now());
    let headers = Headers {
        token: PitToken::new(&[1; 32]).unwrap(),
        nack: Some(150),
        no_cache: true,
        congestion_mark: true,
    };
    for _ in 0..300 {
        // Some wrap round within a packet, as those of a new NFD face do.
        let sequence = [rng.u64(..), u64::MAX - rng.u64(..3)][rng.usize(..2)];
        let mtu = rng.usize(256..1500);
        let packets = [0, 1].map(|byte| vec![byte; rng.usize(1500..=MAX_PACKET_BYTES)]);
        let cut = |port: u16| {
            headers
                .fragments(&packets[usize::from(port)], mtu, sequence)
                .map(move |fragment| (port, fragment))
        };
        let mut fragments: Vec<_> = cut(0).chain(cut(1)).collect();
        rng.shuffle(&mut fragments);
        let (mut reassembler, mut whole) = (Reassembler::default(), [None, None]);
        for (port, fragment) in fragments {
            assert!(fragment.len() <= mtu);
            whole[usize::from(port)] = add(&mut reassembler, port, &fragment, now).unwrap();
        }
        assert_eq!(whole, packets.map(|packet| Some(headers.frame(&packet))));
        assert_eq!(reassembler.unfinished(), 0);
    }
}

#[test]
fn unfinished_packets_are_bounded_in_number_and_age() {
    let (mut reassembler, start) = (Reassembler::default(), Instant::now());
    for sequence in (0..10_000).step_by(2) {
        assert_eq!(
            add(&mut reassembler, 1, &halves(sequence)[0], start),
            Ok(None)
        );
    }
    assert_eq!(reassembler.unfinished(), 1024);
    assert!(
        add(&mut reassembler, 1, &halves(9998)[1], start)
            .unwrap()
            .is_some()
    );
    let later = start + Duration::from_secs(1);
    assert_eq!(add(&mut reassembler, 1, &halves(9996)[1], later), Ok(None));
    assert_eq!(reassembler.unfinished(), 1);
}

#[test]
fn too_many_pieces_or_bytes_leave_nothing_behind() {
    for (bytes, mtu) in [(65, 91), (MAX_PACKET_BYTES + 1, 1500)] {
        let (mut reassembler, now, packet) =
            (Reassembler::default(), Instant::now(), vec![0; bytes]);
        let headers = Headers::default();
        let results = headers
            .fragments(&packet, mtu, 0)
            .map(|fragment| add(&mut reassembler, 1, &fragment, now));
        assert_eq!(results.last(), Some(Err(ReassemblyError)));
        assert_eq!(reassembler.unfinished(), 0);
    }
}
