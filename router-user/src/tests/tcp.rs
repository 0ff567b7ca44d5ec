//! TCP for the cluster's one address.

use cluster::Certificate;
use router_common::tcp::{Flow, Segment};
use router_common::tunnel::{self, stage};

use super::*;

/// `http` on the router's own address, and `https` on another.
fn with_services(config: &mut Config, _: &mut Forwarding) {
    let (router, url) = (&mut config.routers[0], "http://198.18.0.1".parse().unwrap());
    router.http = Some((router.listen.ip(), 80).into());
    router.https = Some((ip(router.listen.is_ipv6(), 0x909), 443).into());
    config.origins.push(Origin::new("/", url));
    config.http.certificates = vec![Certificate {
        chain: "/c".into(),
        key: "/k".into(),
    }];
}

macro_rules! ip_packet {
    ($from:expr, $to:expr) => {
        match ($from, $to) {
            (IpAddr::V4(from), IpAddr::V4(to)) => {
                PacketBuilder::ipv4(from.octets(), to.octets(), 9)
            }
            (IpAddr::V6(from), IpAddr::V6(to)) => {
                PacketBuilder::ipv6(from.octets(), to.octets(), 9)
            }
            _ => panic!("mixed families"),
        }
    };
}

fn segment(from: SocketAddr, to: SocketAddr, is_syn: bool, payload: &[u8]) -> Vec<u8> {
    let tcp = ip_packet!(from.ip(), to.ip()).tcp(from.port(), to.port(), 7, 1000);
    let mut bytes = Vec::new();
    (if is_syn { tcp.syn() } else { tcp.ack(1) })
        .write(&mut bytes, payload)
        .unwrap();
    bytes
}

/// A gateway's word to `to` that `packet` is too big, or with `is_other` that its port is closed.
fn complaint(to: IpAddr, packet: &[u8], is_other: bool) -> Vec<u8> {
    let (builder, mut bytes) = (ip_packet!(ip(to.is_ipv6(), 254), to), Vec::new());
    if to.is_ipv4() {
        let icmp = builder.icmpv4_raw(3, if is_other { 3 } else { 4 }, [0, 0, 5, 0]);
        icmp.write(&mut bytes, &packet[..28]).unwrap();
    } else {
        let icmp = builder.icmpv6_raw(if is_other { 1 } else { 2 }, 0, [0, 0, 5, 0]);
        icmp.write(&mut bytes, packet).unwrap();
    }
    bytes
}

fn framed(packet: &[u8], tags: usize) -> Vec<u8> {
    let kind: &[u8] = if packet[0] >> 4 == 4 {
        &[8, 0]
    } else {
        &[0x86, 0xDD]
    };
    [
        &ROUTER_MAC[..],
        &CLIENT_MAC,
        &[0x81, 0, 0, 5].repeat(tags),
        kind,
        packet,
    ]
    .concat()
}

impl Rig {
    fn services(&self) -> [SocketAddr; 2] {
        let router = &self.routes.config().routers[0];
        [router.http.unwrap(), router.https.unwrap()]
    }

    /// The node that the process would pick.
    fn node_of(&self, client: SocketAddr, service: SocketAddr) -> u16 {
        let config = self.routes.config();
        (self.routes.steer(
            &config.routers[0],
            Flow::new(client, service).hash(config.seed),
        ))
        .unwrap()
    }

    fn spilt(&mut self) -> Vec<Vec<u8>> {
        let (ring, mut packets) = (self.program.spilt.as_mut().unwrap(), Vec::new());
        ring.read(std::time::Duration::ZERO, |packet, _| {
            packets.push(packet.to_vec());
        });
        packets
    }
}

#[test]
fn each_segment_and_each_too_big_goes_whole_to_the_node_of_its_connection() {
    Rig::each(with_services, |rig| {
        let (mut rng, mut shares) = (fastrand::Rng::with_seed(4), [0; 5]);
        for _ in 0..1000 {
            let (client, is_tls) = (
                (ip(rig.client.is_ipv6(), rng.u16(..)), rng.u16(1..)).into(),
                rng.bool(),
            );
            let service = rig.services()[usize::from(is_tls)];
            let node = rig.node_of(client, service);
            shares[usize::from(node)] += 1;
            for packet in [
                segment(client, service, true, &[]),
                segment(client, service, false, &vec![7; rng.usize(..1300)]),
                complaint(
                    service.ip(),
                    &segment(service, client, false, &[7; 100]),
                    false,
                ),
            ] {
                // A wire pads short frames.
                let sent =
                    rig.sends(&[framed(&packet, rng.usize(..3)), vec![0; rng.usize(..7)]].concat());
                let (header, inner) = sent.steered();
                assert_eq!(
                    (sent.to, inner),
                    (rig.routes.config().node(node).listen, &packet[..])
                );
                assert_eq!((header.stage(), header.is_tls()), (stage::STEERED, is_tls));
                assert_eq!(Segment::of(inner).unwrap().flow, Flow::new(client, service));
            }
        }
        assert!(
            shares.iter().all(|share| (140..260).contains(share)),
            "{shares:?}"
        );
    });
}

#[test]
fn other_traffic_is_passed_on_and_what_cannot_be_steered_never_meets_the_stack() {
    Rig::each(with_services, |rig| {
        let ([http, https], client) = (rig.services(), rig.client);
        for packet in [
            segment(client, (http.ip(), 22).into(), true, &[]),
            segment(client, (http.ip(), 443).into(), true, &[]),
            segment(client, (https.ip(), 80).into(), true, &[]),
            complaint(http.ip(), &segment(http, client, false, &[]), true),
            complaint(http.ip(), &segment(https, client, false, &[]), false),
        ] {
            rig.refuses(&framed(&packet, 0), PASS, Reason::OtherTraffic);
        }
        let whole = segment(client, http, false, &[7; 100]);
        rig.refuses(
            &framed(&whole[..whole.len() - 1], 0),
            DROP,
            Reason::Malformed,
        );
        if client.is_ipv4() {
            let mut first_fragment = whole;
            first_fragment[6] = 0x20;
            rig.refuses(&framed(&first_fragment, 0), DROP, Reason::TcpFragment);
        }
        let room =
            1500 - tunnel::overhead(client.is_ipv6()) - segment(client, http, false, &[]).len();
        rig.sends(&framed(&segment(client, http, false, &vec![7; room]), 0));
        for len in [room + 1, 3000] {
            let too_long = segment(client, http, false, &vec![7; len]);
            rig.refuses(&framed(&too_long, 0), DROP, Reason::TcpSlowPath);
            assert_eq!(rig.spilt(), [too_long]);
        }
    });
}

#[test]
fn only_new_connections_of_a_carried_node_go_to_the_stack() {
    let carry_all = |config: &mut Config, forwarding: &mut Forwarding| {
        with_services(config, forwarding);
        forwarding.carrying.nodes = (0..5).collect();
    };
    Rig::each(carry_all, |rig| {
        let [syn, ack] =
            [true, false].map(|is_syn| segment(rig.client, rig.services()[0], is_syn, &[]));
        rig.refuses(&framed(&syn, 0), PASS, Reason::TcpCarried);
        rig.refuses(&framed(&ack, 0), DROP, Reason::TcpSlowPath);
        assert_eq!(rig.spilt(), [ack]);
    });
}

#[test]
fn the_kernel_steers_only_what_the_process_reads_as_the_same_connection() {
    Rig::each(with_services, |rig| {
        let (mut rng, mut steered, service) = (fastrand::Rng::with_seed(5), 0, rig.services()[0]);
        let seeds = [
            segment(rig.client, service, false, b"GET"),
            complaint(
                service.ip(),
                &segment(service, rig.client, false, &[]),
                false,
            ),
        ];
        for round in 0..4000 {
            let packet = testkit::mutate(&seeds[round % 2], &mut rng);
            let frame = [&framed(&seeds[0], 0)[..14], &packet].concat();
            if let (TX, out) = rig.run(&frame) {
                let sent = Sent::read(&out);
                let hash = Segment::of(sent.steered().1).unwrap().flow.hash(0x5EED);
                let config = rig.routes.config();
                assert_eq!(
                    config
                        .node(rig.routes.steer(&config.routers[0], hash).unwrap())
                        .listen,
                    sent.to
                );
                steered += 1;
            }
        }
        assert!(steered > 100, "{steered}");
    });
}

#[test]
fn a_bare_segment_has_right_checksums() {
    for v6 in [false, true] {
        let (flow, mut packet) = (
            Flow::new((ip(v6, 100), 40_000).into(), (ip(v6, 2), 80).into()),
            Vec::new(),
        );
        flow.bare_segment(router_common::tcp::flag::SYN, 77, |part| {
            packet.extend_from_slice(part);
        });
        let sliced = SlicedPacket::from_ip(&packet).unwrap();
        let Some(TransportSlice::Tcp(tcp)) = sliced.transport else {
            panic!("not TCP")
        };
        let right = match sliced.net.unwrap() {
            NetSlice::Ipv4(ip) => {
                assert_eq!(
                    ip.header().header_checksum(),
                    ip.header().to_header().calc_header_checksum()
                );
                tcp.calc_checksum_ipv4(ip.header().source(), ip.header().destination())
            }
            NetSlice::Ipv6(ip) => {
                tcp.calc_checksum_ipv6(ip.header().source(), ip.header().destination())
            }
            NetSlice::Arp(_) => panic!("not IP"),
        };
        assert_eq!(
            (tcp.checksum(), tcp.syn(), tcp.sequence_number()),
            (right.unwrap(), true, 77)
        );
    }
}
