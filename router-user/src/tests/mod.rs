//! Packets in and packets out, through the kernel's verifier and test runner.

mod ethernet;
mod hot;
mod link;
mod replies;
mod steering;
mod tcp;

use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, mpsc};

use aya::programs::{TestRun, TestRunOptions};
use cluster::{Config, HealthWatch, Node, Origin, OriginUrl, Router, Routes, Size};
use datapath::{Interface, NextHop};
use etherparse::{NetSlice, PacketBuilder, SlicedPacket, TransportSlice, VlanId};
use ndn::{InterestBuilder, Name};
use router_common::header::Header;
use router_common::reason::Reason;

use crate::slow_path::SlowPath;
use crate::steering::Steering;
use crate::{Forwarding, Program};

const DROP: u32 = 1;
const PASS: u32 = 2;
const TX: u32 = 3;
const REDIRECT: u32 = 4;
/// The test runner's packets come in on loopback.
const IFINDEX: u32 = 1;
const ROUTER_MAC: [u8; 6] = [2, 0, 0, 0, 0, 2];
const CLIENT_MAC: [u8; 6] = [2, 1, 2, 3, 4, 5];

fn ip(v6: bool, host: u16) -> IpAddr {
    if v6 {
        [0x2001, 0xdb8, 0, 0, 0, 0, 0, host].into()
    } else {
        [198, 18, (host >> 8) as u8, host as u8].into()
    }
}

/// A frame, with these VLAN tags.
fn frame(from: SocketAddr, to: SocketAddr, tags: &[u16], payload: &[u8]) -> Vec<u8> {
    let link = PacketBuilder::ethernet2(CLIENT_MAC, ROUTER_MAC);
    let tag = |at: usize| VlanId::try_new(tags[at]).unwrap();
    macro_rules! over {
        ($link:expr) => {
            match (from.ip(), to.ip()) {
                (IpAddr::V4(from), IpAddr::V4(to)) => $link.ipv4(from.octets(), to.octets(), 9),
                (IpAddr::V6(from), IpAddr::V6(to)) => $link.ipv6(from.octets(), to.octets(), 9),
                _ => panic!("mixed families"),
            }
        };
    }
    let network = match tags.len() {
        0 => over!(link),
        1 => over!(link.single_vlan(tag(0))),
        _ => over!(link.double_vlan(tag(0), tag(1))),
    };
    let mut bytes = Vec::new();
    network
        .udp(from.port(), to.port())
        .write(&mut bytes, payload)
        .unwrap();
    bytes
}

/// A frame that the program wrote, with both its checksums found right.
#[derive(Debug)]
struct Sent {
    macs: [[u8; 6]; 2],
    tags: Vec<u16>,
    from: SocketAddr,
    to: SocketAddr,
    has_checksum: bool,
    payload: Vec<u8>,
}

impl Sent {
    fn try_read(frame: &[u8]) -> Option<Self> {
        let packet = SlicedPacket::from_ethernet(frame).unwrap();
        let Some(TransportSlice::Udp(udp)) = &packet.transport else {
            panic!("not UDP: {frame:?}");
        };
        let (from, to, checksum): (IpAddr, IpAddr, _) = match packet.net.as_ref().unwrap() {
            NetSlice::Ipv4(ip) => {
                let header = ip.header().to_header();
                assert_eq!(header.header_checksum, header.calc_header_checksum());
                let checksum = udp.to_header().calc_checksum_ipv4(&header, udp.payload());
                (header.source.into(), header.destination.into(), checksum)
            }
            NetSlice::Ipv6(ip) => {
                let header = ip.header().to_header();
                let checksum = udp.to_header().calc_checksum_ipv6(&header, udp.payload());
                (header.source.into(), header.destination.into(), checksum)
            }
            NetSlice::Arp(_) => panic!("not IP"),
        };
        [0, checksum.unwrap()]
            .contains(&udp.checksum())
            .then(|| Self {
                macs: [0, 6].map(|at| frame[at..at + 6].try_into().unwrap()),
                tags: packet.vlan_ids().iter().map(|tag| tag.value()).collect(),
                from: (from, udp.source_port()).into(),
                to: (to, udp.destination_port()).into(),
                has_checksum: udp.checksum() != 0,
                payload: udp.payload().to_vec(),
            })
    }

    #[track_caller]
    fn read(frame: &[u8]) -> Self {
        Self::try_read(frame).expect("a right UDP checksum")
    }

    fn steered(&self) -> (&Header, &[u8]) {
        Header::split(&self.payload).unwrap()
    }
}

/// A loaded program, for a cluster of five nodes.
struct Rig {
    program: Program,
    routes: Routes,
    client: SocketAddr,
    router: SocketAddr,
}

impl Rig {
    /// Runs a test in IPv4 and in IPv6, on the file and network as `edit` leaves them.
    fn each(edit: impl Fn(&mut Config, &mut Forwarding), test: impl Fn(&mut Self)) {
        if !testkit::available("root", nix::unistd::geteuid().is_root()) {
            return;
        }
        // Nonces come from here, and one in 65,535 gives a checksum that passes for unfinished.
        fastrand::seed(1);
        for v6 in [false, true] {
            let (client, router) = ((ip(v6, 100), 40_000).into(), (ip(v6, 2), 6363).into());
            let mut config = Config::new([90, 100, 110].map(|host| ip(v6, host).into()).into());
            config.seed = 0x5EED;
            config.origins = vec![Origin::new("/", OriginUrl::Udp((ip(v6, 1), 7000).into()))];
            config.routers = vec![Router::new("r1", "eth0", router)];
            let node = |n: u16| {
                Node::new(
                    &format!("n{n}"),
                    (ip(v6, 10 + n), 7000 + n).into(),
                    "/s".into(),
                    Size(1 << 26),
                )
            };
            config.nodes = (0..5).map(node).collect();
            let next_hop = |n| NextHop {
                ifindex: IFINDEX,
                own_mac: ROUTER_MAC,
                next_mac: [2, 9, 9, 9, 9, n],
                mtu: 1500,
                vlan: 0,
            };
            let mut forwarding = Forwarding {
                interface: Interface {
                    index: IFINDEX,
                    mac: ROUTER_MAC,
                    mtu: 1500,
                    ..Interface::default()
                },
                next_hops: (0..5).map(|n| Some(next_hop(n))).collect(),
                ..Forwarding::default()
            };
            edit(&mut config, &mut forwarding);
            config.validate().unwrap();
            let routes = Routes::new(Arc::new(config));
            let program = Program::detached(&routes, &routes.config().routers[0], &forwarding);
            test(&mut Self {
                program: program.unwrap(),
                routes,
                client,
                router,
            });
        }
    }

    /// The same router's slow path, whose sockets are on loopback.
    fn slow_path(&self) -> (SlowPath, Steering) {
        let answers = HealthWatch::new(self.routes.config().clone()).answers();
        let steering = Steering::new(self.routes.clone(), "r1", answers, None).unwrap();
        let mut on_loopback = steering.clone();
        on_loopback.router.listen = ([127, 0, 0, 1], 0).into();
        let slow_path = SlowPath::new(
            Arc::new(on_loopback),
            None,
            mpsc::sync_channel(1).0,
            cluster_secret::Secrets::default(),
        );
        (slow_path.unwrap(), steering)
    }

    fn run(&mut self, frame: &[u8]) -> (u32, Vec<u8>) {
        let mut out = vec![0; 4096];
        let options = TestRunOptions {
            data_in: Some(frame),
            data_out: Some(&mut out),
            ..TestRunOptions::new()
        };
        let result = self.program.xdp().unwrap().test_run(options).unwrap();
        out.truncate(result.data_size_out as usize);
        (result.return_value, out)
    }

    /// The frame in which the client sends `payload`.
    fn request(&self, payload: &[u8]) -> Vec<u8> {
        frame(self.client, self.router, &[], payload)
    }

    #[track_caller]
    fn sends(&mut self, frame: &[u8]) -> Sent {
        let (action, out) = self.run(frame);
        assert_eq!(action, TX, "{frame:?}");
        Sent::read(&out)
    }

    /// The frame must be counted for `reason`, and be dropped or else passed on untouched.
    #[track_caller]
    fn refuses(&mut self, frame: &[u8], action: u32, reason: Reason) {
        let before = self.program.count(reason);
        assert_eq!(self.run(frame), (action, frame.to_vec()), "{reason:?}");
        assert_eq!(self.program.count(reason), before + 1, "{reason:?}");
    }
}

fn interest(name: &Name) -> Vec<u8> {
    InterestBuilder::default().encode(name)
}

/// A name of up to about `most` bytes, whose bytes often look like the start of a digest.
fn random_name(rng: &mut fastrand::Rng, most: usize) -> Name {
    let (mut name, len) = (Name::default(), rng.usize(1..=most));
    while name.as_bytes().len() < len {
        let longest = (len - name.as_bytes().len()).min([8, 40, 400][rng.usize(..3)]);
        let byte = |_| {
            if rng.bool() {
                rng.u8(..)
            } else {
                [1, 32][rng.usize(..2)]
            }
        };
        let value: Vec<u8> = (0..longest).map(byte).collect();
        name = name.with(
            [8, 8, 50, 300][rng.usize(..4)],
            &value[..rng.usize(longest / 2..=longest)],
        );
    }
    name
}
