//! Link fragments in any order stay within their bounds, and a packet's own put it together again.
#![no_main]

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use ndn::link::LpPacket;
use ndn::{MAX_PACKET_BYTES, Reassembler};

/// Sequence, index, count and payload length.
type Fragment = (u8, u8, u8, u16);
/// The sender, the milliseconds since the last arrival, and a fragment or any bytes.
type Arrival<'a> = (bool, u8, Result<Fragment, &'a [u8]>);

fn encode((sequence, index, count, len): Fragment) -> Vec<u8> {
    let len = len % 9000 + 253;
    let mut wire = vec![100, 253];
    wire.extend((len + 13).to_be_bytes());
    wire.extend([81, 1, sequence, 82, 1, index, 83, 1, count, 80, 253]);
    wire.extend(len.to_be_bytes());
    wire.resize(wire.len() + usize::from(len), 6);
    wire
}

libfuzzer_sys::fuzz_target!(|arrivals: Vec<Arrival>| {
    let (mut reassembler, mut now) = (Reassembler::default(), Instant::now());
    for (sender, gap_ms, datagram) in arrivals {
        now += Duration::from_millis(gap_ms.into());
        let from = SocketAddr::from(([127, 0, 0, 1], sender.into()));
        let datagram = datagram.map_or_else(<[u8]>::to_vec, encode);
        let Ok(frame) = LpPacket::parse(&datagram) else {
            continue;
        };
        if let Ok(Some(whole)) = reassembler.add(from, &frame, now)
            && let Ok(whole) = LpPacket::parse(&whole)
        {
            assert!(whole.payload.len() <= MAX_PACKET_BYTES);
        }

        let fragments: Vec<_> = frame.headers.fragments(frame.payload, 400, 7).collect();
        if fragments.len() > 1 && frame.payload.len() <= MAX_PACKET_BYTES {
            let mut fresh = Reassembler::default();
            let add = |fragment: &Vec<u8>| {
                fresh
                    .add(from, &LpPacket::parse(fragment).unwrap(), now)
                    .unwrap()
            };
            let whole = fragments.iter().rev().find_map(add);
            assert_eq!(whole, Some(frame.headers.frame(frame.payload)));
        }
    }
});
