//! Fetches a versioned, segmented object with a window of Interests in flight.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use crate::link::{LpPacket, nack};
use crate::publish::METADATA;
use crate::tlv::{self, kind};
use crate::{Data, Interest, InterestBuilder, MAX_PACKET_BYTES, Name, Reassembler, name};

const FIRST_RETRY: Duration = Duration::from_millis(250);
const LONGEST_RETRY: Duration = Duration::from_secs(2);
const POLL: Duration = Duration::from_millis(20);
const RECEIVE_BUFFER_BYTES: usize = 4 << 20;
/// Segments that may wait in memory for an earlier one.
const MAX_AHEAD: u64 = 4096;

/// Why a fetch failed.
#[derive(Debug, thiserror::Error)]
pub enum FetchError {
    /// Nothing came back in time.
    #[error(
        "no answer for {0}: check that the address is right and that `allow` covers this machine"
    )]
    Timeout(Name),
    /// The network has no such name.
    #[error("{0} was not found (Nack: no route)")]
    NotFound(Name),
    /// The version discovery reply made no sense.
    #[error("the metadata of {0} does not name a version of it")]
    BadMetadata(Name),
    /// The socket or the output failed.
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// How far a fetch has come.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Progress {
    /// Segments written.
    pub segments: u64,
    /// Segments in all, once known.
    pub total_segments: Option<u64>,
    /// Bytes written.
    pub bytes: u64,
    /// Interests sent again.
    pub retransmissions: u64,
}

/// A connection to a router, node or origin.
pub struct Fetcher {
    socket: UdpSocket,
    reassembler: Reassembler,
    buffer: Vec<u8>,
    window: usize,
    patience: Duration,
}

struct InFlight {
    first_sent: Instant,
    retry_at: Instant,
    wait: Duration,
}

impl Fetcher {
    /// Keeps up to `window` Interests in flight, and gives up on one after `patience`.
    pub fn connect(server: SocketAddr, window: usize, patience: Duration) -> io::Result<Self> {
        let any = if server.is_ipv4() {
            Ipv4Addr::UNSPECIFIED.into()
        } else {
            Ipv6Addr::UNSPECIFIED.into()
        };
        let socket = UdpSocket::bind(SocketAddr::new(any, 0))?;
        socket.connect(server)?;
        socket.set_read_timeout(Some(POLL))?;
        socket2::SockRef::from(&socket).set_recv_buffer_size(RECEIVE_BUFFER_BYTES)?;
        let buffer = vec![0; 2 * MAX_PACKET_BYTES];
        Ok(Self {
            socket,
            reassembler: Reassembler::default(),
            buffer,
            window: window.max(1),
            patience,
        })
    }

    /// Writes the object to `out`. A name that does not end in a version gets the newest one.
    pub fn fetch(
        &mut self,
        name: &Name,
        out: &mut impl Write,
        mut report: impl FnMut(Progress),
    ) -> Result<Progress, FetchError> {
        let versioned = match name::components(name.as_bytes()).last() {
            Some((kind::VERSION_COMPONENT, _)) => name.clone(),
            _ => self.discover(name)?,
        };
        let segment_name = |segment| {
            versioned
                .clone()
                .with_number(kind::SEGMENT_COMPONENT, segment)
        };
        let mut progress = Progress::default();
        let mut in_flight = BTreeMap::<u64, InFlight>::new();
        let mut arrived = BTreeMap::new();
        let mut next = 0;
        // The window grows by one each round trip, and halves on a loss.
        let mut window = self.window as f64;
        while progress
            .total_segments
            .is_none_or(|total| progress.segments < total)
        {
            let now = Instant::now();
            let mut lost = false;
            for (&segment, sent) in in_flight
                .iter_mut()
                .filter(|(_, sent)| sent.retry_at <= now)
            {
                if now > sent.first_sent + self.patience {
                    return Err(FetchError::Timeout(segment_name(segment)));
                }
                sent.wait = (sent.wait * 2).min(LONGEST_RETRY);
                sent.retry_at = now + sent.wait;
                self.send(&InterestBuilder::default().encode(&segment_name(segment)))?;
                progress.retransmissions += 1;
                lost = true;
            }
            if lost {
                window = (window / 2.0).max(1.0);
            }
            // Until the last segment is known, ask for none that may not exist.
            let limit = progress
                .total_segments
                .unwrap_or(progress.segments + 1)
                .min(progress.segments + MAX_AHEAD);
            while next < limit && in_flight.len() < window as usize {
                self.send(&InterestBuilder::default().encode(&segment_name(next)))?;
                in_flight.insert(
                    next,
                    InFlight {
                        first_sent: now,
                        retry_at: now + FIRST_RETRY,
                        wait: FIRST_RETRY,
                    },
                );
                next += 1;
            }
            let Some(wire) = self.receive(&versioned)? else {
                continue;
            };
            let Ok(data) = Data::parse(&wire) else {
                continue;
            };
            let suffix = data
                .name
                .strip_prefix(versioned.as_bytes())
                .unwrap_or_default();
            let Ok(segment) = tlv::only(suffix, kind::SEGMENT_COMPONENT).and_then(tlv::integer)
            else {
                continue;
            };
            if data.is_corrupt() || in_flight.remove(&segment).is_none() {
                continue;
            }
            window = (window + 1.0 / window).min(self.window as f64);
            progress.total_segments = data
                .final_segment
                .map(|last| last.saturating_add(1))
                .or(progress.total_segments);
            arrived.insert(segment, data.content.to_vec());
            while let Some(content) = arrived.remove(&progress.segments) {
                out.write_all(&content)?;
                progress.segments += 1;
                progress.bytes += content.len() as u64;
            }
            report(progress);
        }
        Ok(progress)
    }

    fn discover(&mut self, object: &Name) -> Result<Name, FetchError> {
        let name = object.clone().with(kind::KEYWORD_COMPONENT, METADATA);
        let builder = InterestBuilder {
            can_be_prefix: true,
            must_be_fresh: true,
            ..InterestBuilder::default()
        };
        let deadline = Instant::now() + self.patience;
        while Instant::now() < deadline {
            self.send(&builder.encode(&name))?;
            let retry_at = Instant::now() + FIRST_RETRY;
            while Instant::now() < retry_at {
                let Some(wire) = self.receive(object)? else {
                    continue;
                };
                let Some(mut data) = Data::parse(&wire)
                    .ok()
                    .filter(|data| data.name.starts_with(name.as_bytes()))
                else {
                    continue;
                };
                let versioned = name::take(&mut data.content).and_then(Name::from_bytes);
                return versioned.map_err(|_| FetchError::BadMetadata(object.clone()));
            }
        }
        Err(FetchError::Timeout(object.clone()))
    }

    fn send(&self, interest: &[u8]) -> io::Result<()> {
        match self.socket.send(interest) {
            Err(error) if !is_passing(&error) => Err(error),
            _ => Ok(()),
        }
    }

    /// The next network packet, if one comes soon. A refusal of a name under `object` is an error.
    fn receive(&mut self, object: &Name) -> Result<Option<Vec<u8>>, FetchError> {
        let (len, from) = match self.socket.recv_from(&mut self.buffer) {
            Ok(received) => received,
            Err(error) if is_passing(&error) => return Ok(None),
            Err(error) => return Err(error.into()),
        };
        let whole;
        let Ok(mut lp_packet) = LpPacket::parse(&self.buffer[..len]) else {
            return Ok(None);
        };
        if lp_packet.fragment.is_some() {
            whole = self
                .reassembler
                .add(from, &lp_packet, Instant::now())
                .ok()
                .flatten()
                .unwrap_or_default();
            let Ok(reassembled) = LpPacket::parse(&whole) else {
                return Ok(None);
            };
            lp_packet = reassembled;
        }
        let is_ours = || {
            Interest::parse(lp_packet.payload)
                .is_ok_and(|interest| interest.name.starts_with(object.as_bytes()))
        };
        match lp_packet.headers.nack {
            Some(nack::NO_ROUTE) if is_ours() => Err(FetchError::NotFound(object.clone())),
            Some(_) => Ok(None),
            None => Ok(Some(lp_packet.payload.to_vec())),
        }
    }
}

/// Whether trying again may work. A refused connection is a server that is restarting.
fn is_passing(error: &io::Error) -> bool {
    use io::ErrorKind::{ConnectionRefused, Interrupted, TimedOut, WouldBlock};
    matches!(
        error.kind(),
        WouldBlock | TimedOut | Interrupted | ConnectionRefused
    )
}
