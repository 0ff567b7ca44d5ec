//! The consumer's end of an NDNLPv2 link over UDP.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use crate::link::{LpPacket, ack};
use crate::{Interest, MAX_PACKET_BYTES, Reassembler};

/// The longest that a receive waits, and so the resolution of timers.
pub(super) const POLL: Duration = Duration::from_millis(10);
const RECEIVE_BUFFER_BYTES: usize = 4 << 20;

pub(super) enum Reply {
    /// A packet that has yet to be parsed as Data.
    Data {
        wire: Vec<u8>,
        is_marked: bool,
    },
    Nack(Nack),
}

pub(super) struct Nack {
    pub(super) name: Vec<u8>,
    pub(super) nonce: [u8; 4],
    pub(super) reason: u64,
}

pub(super) struct Link {
    socket: UdpSocket,
    reassembler: Reassembler,
    buffer: Vec<u8>,
}

impl Link {
    pub(super) fn connect(server: SocketAddr) -> io::Result<Self> {
        let any = if server.is_ipv4() {
            Ipv4Addr::UNSPECIFIED.into()
        } else {
            Ipv6Addr::UNSPECIFIED.into()
        };
        let socket = UdpSocket::bind(SocketAddr::new(any, 0))?;
        socket.connect(server)?;
        socket.set_read_timeout(Some(POLL))?;
        socket2::SockRef::from(&socket).set_recv_buffer_size(RECEIVE_BUFFER_BYTES)?;
        Ok(Self {
            socket,
            reassembler: Reassembler::default(),
            buffer: vec![0; 2 * MAX_PACKET_BYTES],
        })
    }

    pub(super) fn send(&self, datagram: &[u8]) -> io::Result<()> {
        match self.socket.send(datagram) {
            Err(error) if !is_passing(&error) => Err(error),
            _ => Ok(()),
        }
    }

    /// Reads one datagram, if one comes within [`POLL`], and gives the reply that it completes.
    pub(super) fn receive(&mut self) -> io::Result<Option<Reply>> {
        let (len, from) = match self.socket.recv_from(&mut self.buffer) {
            Ok(received) => received,
            Err(error) if is_passing(&error) => return Ok(None),
            Err(error) => return Err(error),
        };
        let Ok(lp_packet) = LpPacket::parse(&self.buffer[..len]) else {
            return Ok(None);
        };
        if let Some(tx_sequence) = lp_packet.tx_sequence {
            self.send(&ack(tx_sequence))?;
        }
        if lp_packet.fragment.is_none() {
            return Ok(reply_in(&lp_packet));
        }
        let Ok(Some(whole)) = self.reassembler.add(from, &lp_packet, Instant::now()) else {
            return Ok(None);
        };
        Ok(LpPacket::parse(&whole).ok().as_ref().and_then(reply_in))
    }
}

fn reply_in(lp_packet: &LpPacket<'_>) -> Option<Reply> {
    let Some(reason) = lp_packet.headers.nack else {
        return Some(Reply::Data {
            wire: lp_packet.payload.to_vec(),
            is_marked: lp_packet.headers.congestion_mark,
        });
    };
    let interest = Interest::parse(lp_packet.payload).ok()?;
    Some(Reply::Nack(Nack {
        name: interest.name.to_vec(),
        nonce: interest.nonce?,
        reason,
    }))
}

/// Whether trying again may work. A refused connection is a server that is restarting.
fn is_passing(error: &io::Error) -> bool {
    use io::ErrorKind::{ConnectionRefused, Interrupted, TimedOut, WouldBlock};
    matches!(
        error.kind(),
        WouldBlock | TimedOut | Interrupted | ConnectionRefused
    )
}
