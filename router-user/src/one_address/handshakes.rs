//! Tests each node's end of the tunnel as a client would: a wrapped SYN, which the node's kernel must
//! answer from the cluster's address.

use std::collections::HashMap;
use std::io::{self, Read};
use std::net::SocketAddr;

use cluster::{Config, NodeId, Router, Routes};
use cluster_secret::Sealer;
use router_common::ethernet::ether_type;
use router_common::header::Header;
use router_common::ip::ip_bytes;
use router_common::tcp::{self, Flow, TCP, Tcp, flag};
use router_common::tunnel::{HANDSHAKE_PORT, stage};
use socket2::{Domain, Protocol, SockFilter, Socket, Type};

use crate::outbox::SOCKET_BUFFER_BYTES;

/// The most answers read at once, so that a flood of forged ones does not hold up the tables.
const MAX_ANSWERS: usize = 8192;

/// What one node has answered for one address.
#[derive(Clone, Copy)]
struct Record {
    /// The sequence number of its SYNs, which an answer acknowledges.
    sequence: u32,
    has_answered: bool,
    /// The SYNs sent since its last answer.
    unanswered: u32,
}

pub(super) struct Handshakes {
    /// Sees the answers, which the stack drops for having one of this machine's addresses as their source.
    answers: Socket,
    /// The test's connection to each of the router's addresses, and whether that is `https`.
    flows: Vec<(Flow, bool)>,
    /// By the node's `listen` and the index of the flow.
    records: HashMap<(SocketAddr, usize), Record>,
}

impl Handshakes {
    pub(super) fn open(router: &Router) -> io::Result<Self> {
        let (v6, own) = (
            router.listen.is_ipv6(),
            (router.own_ip(), HANDSHAKE_PORT).into(),
        );
        let protocol = Protocol::from(i32::from(ether_type(v6)));
        let answers = Socket::new(Domain::PACKET, Type::DGRAM, Some(protocol))?;
        answers.attach_filter(&only_answers(v6))?;
        answers.set_recv_buffer_size(SOCKET_BUFFER_BYTES)?;
        answers.set_nonblocking(true)?;
        let flow = |(address, is_tls)| (Flow::new(own, address), is_tls);
        Ok(Self {
            answers,
            flows: router.services().map(flow).collect(),
            records: HashMap::new(),
        })
    }

    /// Sends each node a SYN, and then a reset, so that it keeps nothing of it.
    pub(super) fn send(&mut self, sealer: &Sealer, routes: &Routes) {
        let mut earlier = std::mem::take(&mut self.records);
        for (id, node) in routes.ids().zip(&routes.config().nodes) {
            for (index, (flow, is_tls)) in self.flows.iter().enumerate() {
                // The silence of a node that is down says nothing of its tunnel.
                let known = earlier.remove(&(node.listen, index));
                let known = known.filter(|record| record.unanswered == 0 || routes.is_up(id));
                let mut record = known.unwrap_or_else(|| Record {
                    sequence: fastrand::u32(..),
                    has_answered: false,
                    unanswered: 0,
                });
                record.unanswered = record.unanswered.saturating_add(1);
                self.records.insert((node.listen, index), record);
                for (flags, sequence) in [
                    (flag::SYN, record.sequence),
                    (flag::RST, record.sequence.wrapping_add(1)),
                ] {
                    let mut datagram = Header::of_segment(stage::FINAL, *is_tls, 0)
                        .as_bytes()
                        .to_vec();
                    flow.bare_segment(flags, sequence, |part| datagram.extend_from_slice(part));
                    // One that cannot be sent goes unanswered, which says enough.
                    sealer.send(node.listen, &[&datagram]);
                }
            }
        }
    }

    pub(super) fn receive(&mut self) {
        let (mut packet, mut acknowledged) = ([0; 128], Vec::new());
        for _ in 0..MAX_ANSWERS {
            let Ok(len) = (&self.answers).read(&mut packet) else {
                break;
            };
            if let Some((flow, tcp)) = tcp::reply(&packet[..len])
                && let Some(index) = self.flows.iter().position(|(own, _)| *own == flow)
            {
                acknowledged.push((index, u32::from_be(tcp.acknowledgement).wrapping_sub(1)));
            }
        }
        acknowledged.sort_unstable();
        for (&(_, index), record) in &mut self.records {
            if acknowledged
                .binary_search(&(index, record.sequence))
                .is_ok()
            {
                (record.has_answered, record.unanswered) = (true, 0);
            }
        }
    }

    /// Whether the node answers, unless it is too early to say. One that has died is found down first.
    pub(super) fn verdict(&self, config: &Config, node: NodeId) -> Option<bool> {
        let mut verdict = Some(true);
        for index in 0..self.flows.len() {
            let record = self.records.get(&(config.node(node).listen, index))?;
            if record.unanswered > config.health.fall + 2 {
                return Some(false);
            }
            verdict = verdict.filter(|_| record.has_answered);
        }
        verdict
    }
}

/// A classic filter for TCP to the test's port.
fn only_answers(v6: bool) -> [SockFilter; 6] {
    use libc::{BPF_ABS, BPF_B, BPF_H, BPF_JEQ, BPF_JMP, BPF_LD, BPF_RET};
    use router_common::ip::{Ipv4, Ipv6};
    let step = |code: u32, skip_if_false, k: usize| {
        SockFilter::new(code as u16, 0, skip_if_false, k as u32)
    };
    let protocol_at = if v6 {
        std::mem::offset_of!(Ipv6, next_header)
    } else {
        std::mem::offset_of!(Ipv4, protocol)
    };
    [
        step(BPF_LD | BPF_B | BPF_ABS, 0, protocol_at),
        step(BPF_JMP | BPF_JEQ, 3, TCP.into()),
        step(
            BPF_LD | BPF_H | BPF_ABS,
            0,
            ip_bytes(v6) + std::mem::offset_of!(Tcp, destination),
        ),
        step(BPF_JMP | BPF_JEQ, 1, HANDSHAKE_PORT.into()),
        step(BPF_RET, 0, usize::MAX),
        step(BPF_RET, 0, 0),
    ]
}
