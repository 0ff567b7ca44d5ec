//! From the untagged Ethernet frames that a socket receives to UDP datagrams.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};

use router_common::checksum;
use router_common::ethernet::ETHERNET_BYTES;
use router_common::ip::{self, Ipv4, Ipv6, UDP_BYTES, Udp, Words};

/// The sender and payload of what the XDP program has found to be whole UDP for the node, unless
/// its checksum is wrong or its sender cannot be on a wire.
pub(super) fn read(frame: &[u8]) -> Option<(SocketAddr, &[u8])> {
    let (source, destination, datagram) = addresses(frame)?;
    let udp = split::<Udp>(datagram)?.0;
    let len = u16::from_be(udp.len);
    let (datagram, pseudo_sum) = (
        datagram.get(..len.into())?,
        ip::pseudo_sum(source, destination, len),
    );
    // With transmit offload, a veth peer sends only the pseudo-header's sum.
    let is_unchecked = udp.checksum == 0 || checksum::is_fold_of(udp.checksum, pseudo_sum);
    let is_intact =
        is_unchecked || checksum::fold(pseudo_sum + checksum::bytes(datagram)) == 0xFFFF;
    let sender = address(source);
    let is_real = !(sender.is_loopback() || sender.is_multicast() || sender.is_unspecified());
    (is_intact && is_real).then_some((
        (sender, u16::from_be(udp.source)).into(),
        datagram.get(UDP_BYTES..)?,
    ))
}

/// Who a frame claims to be from.
pub(super) fn sender(frame: &[u8]) -> Option<IpAddr> {
    addresses(frame).map(|(source, ..)| address(source))
}

fn address(words: Words) -> IpAddr {
    Ipv6Addr::from(bytemuck::cast::<_, [u8; 16]>(words)).to_canonical()
}

/// The source, the destination, and what follows the IP header.
#[inline]
fn addresses(frame: &[u8]) -> Option<(Words, Words, &[u8])> {
    let packet = frame.get(ETHERNET_BYTES..)?;
    if packet.first()? >> 4 == 4 {
        let (ip, rest) = split::<Ipv4>(packet)?;
        Some((ip::mapped(ip.source), ip::mapped(ip.destination), rest))
    } else {
        let (ip, rest) = split::<Ipv6>(packet)?;
        Some((ip.source, ip.destination, rest))
    }
}

fn split<T: bytemuck::Pod>(bytes: &[u8]) -> Option<(&T, &[u8])> {
    let (head, rest) = bytes.split_at_checked(size_of::<T>())?;
    Some((bytemuck::from_bytes(head), rest))
}

#[cfg(test)]
mod tests {
    use router_common::ethernet::UdpFrame;

    use super::read;

    #[test]
    fn a_frame_reads_back_unless_a_bit_of_it_is_wrong() {
        let mut rng = fastrand::Rng::with_seed(5);
        for (from, to) in [
            ("198.18.0.1:5", "198.18.0.2:6"),
            ("[2001:db8::1]:5", "[2001:db8::2]:6"),
        ]
        .repeat(200)
        {
            let (from, to) = (from.parse().unwrap(), to.parse().unwrap());
            let payload: Vec<u8> = (0..rng.usize(1..1400)).map(|_| rng.u8(..)).collect();
            let parts = payload.split_at(rng.usize(..payload.len())).into();
            let sent = UdpFrame {
                macs: [[0; 6]; 2],
                vlan: 0,
                from,
                to,
                payload: parts,
            };
            let mut frame = vec![0; sent.frame_bytes()];
            sent.write(&mut frame);
            assert_eq!(read(&frame), Some((from, &payload[..])));
            assert_eq!(read(&frame[..rng.usize(..frame.len())]), None);
            let at = frame.len() - rng.usize(1..=payload.len());
            frame[at] ^= 1 << rng.u8(..8);
            assert_eq!(read(&frame), None);
        }
    }
}
