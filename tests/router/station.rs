//! A client on plain Ethernet.

use std::io::Read;
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use lab::Namespace;
use ndn::Reassembler;
use ndn::link::LpPacket;
use nix::sys::socket::{LinkAddr, bind};
use socket2::{Domain, Protocol, Socket, Type};
use testkit::{Origin, interest, wait_for};

pub(crate) const GROUP: [u8; 6] = [0x01, 0x00, 0x5E, 0x00, 0x17, 0xAA];
const ETHER_TYPE: [u8; 2] = [0x86, 0x24];

pub(crate) struct Station {
    socket: Socket,
    pub(crate) mac: [u8; 6],
}

pub(crate) struct Frame {
    pub(crate) to: [u8; 6],
    pub(crate) from: [u8; 6],
    /// Without its padding.
    pub(crate) packet: Vec<u8>,
}

fn eth0(host: &Namespace) -> LinkAddr {
    let mut addresses = host.enter(|| nix::ifaddrs::getifaddrs().unwrap().collect::<Vec<_>>());
    addresses.retain(|one| one.interface_name == "eth0");
    let link = |one: &nix::ifaddrs::InterfaceAddress| one.address?.as_link_addr().copied();
    addresses.iter().find_map(link).unwrap()
}

pub(crate) fn mac_of(host: &Namespace) -> [u8; 6] {
    eth0(host).addr().unwrap()
}

impl Station {
    pub(crate) fn on(host: &Namespace) -> Self {
        let protocol = Protocol::from(i32::from(u16::from_ne_bytes(ETHER_TYPE)));
        let socket = host.enter(|| Socket::new(Domain::PACKET, Type::RAW, Some(protocol)).unwrap());
        bind(socket.as_raw_fd(), &eth0(host)).unwrap();
        (socket.set_read_timeout(Some(Duration::from_millis(200)))).unwrap();
        let mac = mac_of(host);
        Self { socket, mac }
    }

    pub(crate) fn send(&self, to: [u8; 6], packet: &[u8]) {
        let mut frame = [&to[..], &self.mac, &ETHER_TYPE, packet].concat();
        frame.resize(frame.len().max(60), 0);
        self.socket.send(&frame).unwrap();
    }

    /// The next frame, if one comes soon. Its padding must be right.
    pub(crate) fn poll(&self) -> Option<Frame> {
        let mut bytes = vec![0; 9216];
        let len = (&self.socket).read(&mut bytes).ok()?;
        let end = match bytes[15] {
            253 => 18 + usize::from(u16::from_be_bytes([bytes[16], bytes[17]])),
            short => 16 + usize::from(short),
        };
        assert_eq!(len, end.max(60));
        assert!(bytes[end..len].iter().all(|&byte| byte == 0));
        Some(Frame {
            to: bytes[..6].try_into().unwrap(),
            from: bytes[6..12].try_into().unwrap(),
            packet: bytes[14..end].to_vec(),
        })
    }

    /// The next packet, put together if it comes as link fragments.
    pub(crate) fn receive(&self) -> Frame {
        let mut reassembler = Reassembler::default();
        let (face, now) = (([0; 4], 0).into(), Instant::now());
        wait_for("a packet on Ethernet", || {
            loop {
                let frame = self.poll()?;
                let lp_packet = LpPacket::parse(&frame.packet).unwrap();
                if lp_packet.fragment.is_none() {
                    return Some(frame);
                }
                if let Some(packet) = reassembler.add(face, &lp_packet, now).unwrap() {
                    return Some(Frame { packet, ..frame });
                }
            }
        })
    }

    /// Asks once, checks the answer and whom it is for, and gives its sender.
    #[track_caller]
    pub(crate) fn fetch(&self, to: [u8; 6], text: &str) -> [u8; 6] {
        self.send(to, &interest(text));
        let reply = self.receive();
        assert_eq!(reply.packet, Origin::data(text), "{text}");
        assert_eq!(reply.to, if to == GROUP { GROUP } else { self.mac });
        reply.from
    }

    /// Fetches small and large Data, by multicast and then from whoever answered.
    #[track_caller]
    pub(crate) fn fetch_many(&self, prefix: &str, count: usize) {
        for item in 0..count {
            let size = [0, 1300, 8000][item % 3];
            let router = self.fetch(GROUP, &format!("{prefix}/group/bytes/{size}/{item}"));
            let from = self.fetch(router, &format!("{prefix}/bytes/{size}/{item}"));
            assert_eq!(from, router);
        }
    }
}
