//! What a tap on one host's link sees.

use std::io::Read;
use std::net::{IpAddr, SocketAddr};

use lab::Namespace;
use nix::sys::socket::{setsockopt, sockopt};
use socket2::{Domain, Socket, Type};

const IP_AT: usize = 14;
const PORTS_AT: usize = IP_AT + 20;
const UDP_PAYLOAD_AT: usize = PORTS_AT + 8;

pub(crate) struct Capture(Socket);

pub(crate) struct Packet {
    pub(crate) from: SocketAddr,
    pub(crate) to: SocketAddr,
    pub(crate) is_udp: bool,
    /// For TCP it starts with the rest of that header.
    pub(crate) payload: Vec<u8>,
}

impl Packet {
    fn parse(frame: &[u8]) -> Option<Self> {
        let payload = frame.get(UDP_PAYLOAD_AT..)?.to_vec();
        let address = |ip_at: usize, port_at: usize| {
            let ip = IpAddr::from(*frame[ip_at..].first_chunk::<4>().unwrap());
            SocketAddr::new(ip, u16::from_be_bytes([frame[port_at], frame[port_at + 1]]))
        };
        (frame[12..=IP_AT] == [8, 0, 0x45]).then(|| Self {
            from: address(IP_AT + 12, PORTS_AT),
            to: address(IP_AT + 16, PORTS_AT + 2),
            is_udp: i32::from(frame[IP_AT + 9]) == libc::IPPROTO_UDP,
            payload,
        })
    }

    pub(crate) fn shows(&self, text: &str) -> bool {
        (self.payload.windows(text.len())).any(|part| part == text.as_bytes())
    }
}

impl Capture {
    pub(crate) fn start(host: &Namespace) -> Self {
        assert!(host.path().is_some(), "only a lab's hosts are tapped");
        let all = i32::from((libc::ETH_P_ALL as u16).to_be());
        let socket = host.enter(|| Socket::new(Domain::PACKET, Type::RAW, Some(all.into())));
        let socket = socket.unwrap();
        setsockopt(&socket, sockopt::RcvBufForce, &(32 << 20)).unwrap();
        socket.set_nonblocking(true).unwrap();
        Self(socket)
    }

    /// The IPv4 packets since the last call.
    pub(crate) fn take(&self) -> Vec<Packet> {
        let (mut frame, mut packets) = (vec![0; 1 << 17], Vec::new());
        while let Ok(len) = (&self.0).read(&mut frame) {
            packets.extend(Packet::parse(&frame[..len]));
        }
        packets
    }
}
