//! Asks for one Data packet at a time.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use ndn::link::{LpPacket, nack};
use ndn::{Data, Interest, InterestBuilder, MAX_PACKET_BYTES, Name, Reassembler};

use crate::is_passing;

const SHORTEST_LIFETIME: Duration = Duration::from_millis(500);
const PATIENCE: Duration = Duration::from_secs(10);

pub(crate) struct NdnClient {
    /// For IPv4 and for IPv6, each opened at its first use.
    sockets: [Option<UdpSocket>; 2],
    reassembler: Reassembler,
    buffer: Vec<u8>,
    retry_after: Duration,
}

impl NdnClient {
    pub(crate) fn new(retry_after: Duration) -> Self {
        Self {
            sockets: [None, None],
            reassembler: Reassembler::default(),
            buffer: vec![0; 2 * MAX_PACKET_BYTES],
            retry_after,
        }
    }

    /// The size of the Data packet.
    pub(crate) fn fetch(&mut self, member: SocketAddr, name: &Name) -> Result<u64> {
        let start = Instant::now();
        let (wait, patience) = (self.retry_after, PATIENCE.max(3 * self.retry_after));
        while start.elapsed() < patience {
            let interest = InterestBuilder {
                nonce: Some(fastrand::u32(..).to_ne_bytes()),
                lifetime: Some(SHORTEST_LIFETIME.max(2 * wait)),
                ..InterestBuilder::default()
            };
            let interest = interest.encode(name);
            self.socket(member)?.send_to(&interest, member)?;
            if let Some(bytes) = self.receive(member, &Interest::parse(&interest)?, wait)? {
                return Ok(bytes);
            }
        }
        bail!("no answer in {patience:?}; is it running, and does `allow` cover this machine?")
    }

    fn socket(&mut self, member: SocketAddr) -> Result<&UdpSocket> {
        let any = match member {
            SocketAddr::V4(_) => SocketAddr::from((Ipv4Addr::UNSPECIFIED, 0)),
            SocketAddr::V6(_) => SocketAddr::from((Ipv6Addr::UNSPECIFIED, 0)),
        };
        let slot = &mut self.sockets[usize::from(member.is_ipv6())];
        let socket = slot.take().map_or_else(|| UdpSocket::bind(any), Ok)?;
        Ok(slot.insert(socket))
    }

    /// Late answers to earlier requests are passed over.
    fn receive(
        &mut self,
        member: SocketAddr,
        interest: &Interest<'_>,
        wait: Duration,
    ) -> Result<Option<u64>> {
        let deadline = Instant::now() + wait;
        let Some(socket) = &self.sockets[usize::from(member.is_ipv6())] else {
            return Ok(None);
        };
        while let Some(left) = deadline.checked_duration_since(Instant::now()) {
            socket.set_read_timeout(Some(left.max(Duration::from_micros(1))))?;
            let datagram = match socket.recv_from(&mut self.buffer) {
                Ok((length, from)) if from == member => &self.buffer[..length],
                Err(error) if !is_passing(error.kind()) => return Err(error.into()),
                _ => continue,
            };
            let whole;
            let mut lp_packet = LpPacket::parse(datagram)?;
            if lp_packet.fragment.is_some() {
                let Some(packet) = self.reassembler.add(member, &lp_packet, Instant::now())? else {
                    continue;
                };
                whole = packet;
                lp_packet = LpPacket::parse(&whole)?;
            }
            if let Some(reason) = lp_packet.headers.nack {
                let is_ours = Interest::parse(lp_packet.payload)?.nonce == interest.nonce;
                ensure!(!is_ours || reason != nack::NO_ROUTE, "no origin has it");
                continue;
            }
            let data = Data::parse(lp_packet.payload)?;
            if interest.matches(&data) {
                ensure!(!data.is_corrupt(), "its Data does not match its digest");
                return Ok(Some(data.wire.len() as u64));
            }
        }
        Ok(None)
    }
}
