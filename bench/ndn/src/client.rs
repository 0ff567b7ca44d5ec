//! A load from an ordinary socket, with every answer checked.

use std::collections::VecDeque;
use std::io::{IoSlice, IoSliceMut};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use nix::sys::socket::{MsgFlags, MultiHeaders, SockaddrStorage, recvmmsg, sendmmsg};

use crate::catalogue::{self, NAME_BYTES};

const BATCH: usize = 64;
const PATIENCE: Duration = Duration::from_millis(500);
/// Silences in a row after which the server is taken to be away.
const MAX_SILENCES: u32 = 10;

#[derive(clap::Args)]
pub(crate) struct Args {
    server: SocketAddr,
    /// The number of names
    #[arg(long, default_value_t = 10_000, value_parser = clap::value_parser!(u32).range(1..))]
    names: u32,
    /// The size of each name's content
    #[arg(long, default_value_t = 1024, value_parser = clap::value_parser!(u16).range(4..=8000))]
    bytes: u16,
    /// How long to measure for, after fetching each name once
    #[arg(long, default_value_t = 10, value_parser = clap::value_parser!(u64).range(1..=600))]
    seconds: u64,
    /// Sockets, each on its own thread and with 64 requests in flight
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u16).range(1..=256))]
    threads: u16,
}

pub(crate) fn run(args: &Args) -> Result<()> {
    Client::new(args.server, args.bytes)?.fetch(0..args.names)?;
    let time = Duration::from_secs(args.seconds);
    let load = || Client::new(args.server, args.bytes)?.fetch_for(time, args.names);
    let counts = std::thread::scope(|scope| {
        let threads: Vec<_> = (0..args.threads).map(|_| scope.spawn(load)).collect();
        threads
            .into_iter()
            .map(|thread| thread.join().expect("it does not panic"))
            .collect::<Result<Vec<_>>>()
    })?;
    let (answered, lost) = counts.iter().fold((0, 0), |sum, count| {
        (sum.0 + count.answered, sum.1 + count.lost)
    });
    let rate = answered as f64 / time.as_secs_f64();
    println!(
        "{rate:.0} answers a second, {:.2} Gbit/s of content, {lost} lost",
        rate * f64::from(args.bytes) * 8e-9
    );
    Ok(())
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Count {
    pub(crate) answered: u64,
    pub(crate) lost: u64,
}

pub(crate) struct Client {
    socket: UdpSocket,
    content_bytes: u16,
    /// Any one answer, and where its index stands.
    sample: (Vec<u8>, [usize; 3]),
}

impl Client {
    pub(crate) fn new(server: SocketAddr, content_bytes: u16) -> Result<Self> {
        let socket = match server {
            SocketAddr::V4(_) => UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0)),
            SocketAddr::V6(_) => UdpSocket::bind((Ipv6Addr::UNSPECIFIED, 0)),
        }?;
        socket.connect(server)?;
        socket.set_read_timeout(Some(PATIENCE))?;
        crate::responder::enlarge(&socket)?;
        Ok(Self {
            socket,
            content_bytes,
            sample: catalogue::sample(content_bytes),
        })
    }

    /// The index that a right answer is for.
    fn check(&self, reply: &[u8]) -> Result<u32> {
        let (len, places) = (self.sample.0.len(), self.sample.1);
        ensure!(
            reply.len() == len,
            "an answer has {} bytes and not {len}",
            reply.len()
        );
        let word = |at: usize| u32::from_be_bytes(*reply[at..].first_chunk().expect("it is whole"));
        let [index, first, last] = places.map(word);
        ensure!(
            index == first && index == last,
            "the answer for {index} is another's"
        );
        Ok(index)
    }

    /// Asks for the first `names` in turn at a fixed rate, and gives the time that each answer took,
    /// in order of size. Times run from when a request was due, or a stall would hide itself.
    pub(crate) fn pace(&self, names: u32, rate: u32, requests: u32) -> Result<Vec<Duration>> {
        let interests: Vec<_> = (0..names)
            .map(|index| catalogue::interest(NAME_BYTES, self.content_bytes, index))
            .collect();
        let (mut reply, mut due) = (
            vec![0; self.sample.0.len() + 1],
            vec![VecDeque::new(); names as usize],
        );
        let (mut times, mut sent) = (Vec::with_capacity(requests as usize), 0);
        self.socket.set_nonblocking(true)?;
        let (started, interval) = (Instant::now(), Duration::from_secs(1) / rate);
        while times.len() < requests as usize && started.elapsed() < interval * requests + PATIENCE
        {
            if sent < requests && started.elapsed() >= interval * sent {
                due[(sent % names) as usize].push_back(started + interval * sent);
                self.socket.send(&interests[(sent % names) as usize])?;
                sent += 1;
            }
            while let Ok(len) = self.socket.recv(&mut reply) {
                let asked = due
                    .get_mut(self.check(&reply[..len])? as usize)
                    .and_then(VecDeque::pop_front);
                times.extend(asked.map(|due| due.elapsed()));
            }
        }
        times.resize(requests as usize, PATIENCE);
        times.sort_unstable();
        Ok(times)
    }

    /// Asks for any of the first `names`, at random.
    pub(crate) fn fetch_for(&self, time: Duration, names: u32) -> Result<Count> {
        let end = Instant::now() + time;
        self.fetch(std::iter::from_fn(|| {
            (Instant::now() < end).then(|| fastrand::u32(..names))
        }))
    }

    /// Asks for each of these names, with a window of them in flight.
    pub(crate) fn fetch(&self, mut indexes: impl Iterator<Item = u32>) -> Result<Count> {
        let mut requests = vec![catalogue::interest(NAME_BYTES, self.content_bytes, 0); BATCH];
        let mut replies = vec![vec![0; self.sample.0.len() + 1]; BATCH];
        let mut headers = MultiHeaders::<SockaddrStorage>::preallocate(BATCH, None);
        let mut outgoing = MultiHeaders::<SockaddrStorage>::preallocate(BATCH, None);
        let (mut count, mut waiting, mut silences) = (Count::default(), Vec::<u32>::new(), 0);
        loop {
            let mut new = 0;
            while waiting.len() < BATCH
                && let Some(index) = indexes.next()
            {
                // A node answers one requester's repeat only once.
                if !waiting.contains(&index) {
                    requests[new][NAME_BYTES..][..4].copy_from_slice(&index.to_be_bytes());
                    requests[new][NAME_BYTES + 6..]
                        .copy_from_slice(&fastrand::u32(..).to_be_bytes());
                    waiting.push(index);
                    new += 1;
                }
            }
            if waiting.is_empty() {
                return Ok(count);
            }
            let parts: Vec<_> = requests[..new]
                .iter()
                .map(|request| [IoSlice::new(request)])
                .collect();
            sendmmsg(
                self.socket.as_raw_fd(),
                &mut outgoing,
                &parts,
                [None; BATCH],
                [],
                MsgFlags::empty(),
            )?;
            let mut parts: Vec<_> = replies
                .iter_mut()
                .map(|reply| [IoSliceMut::new(reply)])
                .collect();
            let Ok(messages) = recvmmsg(
                self.socket.as_raw_fd(),
                &mut headers,
                &mut parts,
                MsgFlags::MSG_WAITFORONE,
                None,
            ) else {
                count.lost += waiting.drain(..).len() as u64;
                silences += 1;
                ensure!(silences < MAX_SILENCES, "the server does not answer");
                continue;
            };
            silences = 0;
            for message in messages {
                let index = self.check(message.iovs().next().unwrap_or_default())?;
                waiting.retain(|&asked| asked != index);
                count.answered += 1;
            }
        }
    }
}
