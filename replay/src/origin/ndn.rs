//! An NDN producer that has every name.

use std::net::UdpSocket;
use std::sync::atomic::Ordering::Relaxed;

use ndn::link::LpPacket;
use ndn::{DataBuilder, Interest, MAX_PACKET_BYTES, Name};

use super::{FRESH_SECONDS, Shared};

/// The lengths of the content and of the packet can each grow by two bytes.
const LONGER_LENGTHS: usize = 4;

pub(super) fn serve(shared: &Shared, socket: &UdpSocket) {
    let mut buffer = vec![0; 2 * MAX_PACKET_BYTES];
    while !shared.stopped.load(Relaxed) {
        if let Ok((length, from)) = socket.recv_from(&mut buffer)
            && shared.answers(from)
            && let Some(data) = data_for(shared, &buffer[..length])
        {
            shared.count(data.len() as u64);
            // If it is lost, the client asks again.
            let _ = socket.send_to(&data, from);
        }
    }
}

/// Data whose whole packet is as near to the object's size as a packet can be.
fn data_for(shared: &Shared, datagram: &[u8]) -> Option<Vec<u8>> {
    let interest = Interest::parse(LpPacket::parse(datagram).ok()?.payload).ok()?;
    let name = Name::from_bytes(interest.name).ok()?;
    let builder = DataBuilder {
        freshness_ms: Some(FRESH_SECONDS * 1000),
        final_segment: None,
    };
    let bytes = shared.size_of(interest.name).min(MAX_PACKET_BYTES as u64) as usize;
    let overhead = builder.encode(&name, &[]).len() + LONGER_LENGTHS;
    let content = vec![name.steering_hash(0) as u8; bytes.saturating_sub(overhead)];
    Some(builder.encode(&name, &content))
}
