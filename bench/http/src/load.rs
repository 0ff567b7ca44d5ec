//! The load: kept-alive connections with one request each at a time. Every byte of every reply is checked.

use std::collections::VecDeque;
use std::io::{ErrorKind, Read, Write};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use mio::net::TcpStream;
use mio::{Events, Interest, Poll, Token};

use crate::content::Object;

const READ_BYTES: usize = 256 << 10;
const PATIENCE: Duration = Duration::from_secs(30);

struct Connection {
    stream: TcpStream,
    object: Object,
    /// What is still to come of the body, once the head has come.
    left: Option<&'static [u8]>,
    /// When its request was due, if it has one.
    due: Option<Instant>,
}

pub(crate) struct Load {
    poll: Poll,
    connections: Vec<Connection>,
}

/// What a run of the load did.
#[derive(Default)]
pub(crate) struct Run {
    pub(crate) replies: u64,
    pub(crate) elapsed: Duration,
    /// The part of that in which the load had nothing to do.
    pub(crate) idle: Duration,
    /// From the time that each request was due. Kept only at a fixed rate.
    pub(crate) latencies: Vec<Duration>,
}

impl Load {
    /// Opens `count` connections, to each of `addresses` in turn.
    pub(crate) fn connect(addresses: &[SocketAddr], count: usize) -> Result<Self> {
        let poll = Poll::new()?;
        let connect = |(index, address)| {
            let stream = std::net::TcpStream::connect(address)?;
            stream.set_nodelay(true)?;
            stream.set_nonblocking(true)?;
            let mut stream = TcpStream::from_std(stream);
            poll.registry()
                .register(&mut stream, Token(index), Interest::READABLE)?;
            // Lets the server accept, so that its queue does not overflow.
            if index % 64 == 63 {
                std::thread::sleep(Duration::from_millis(3));
            }
            Ok(Connection {
                stream,
                object: Object::default(),
                left: None,
                due: None,
            })
        };
        let connections = addresses
            .iter()
            .cycle()
            .take(count)
            .enumerate()
            .map(connect);
        let connections = connections.collect::<Result<_>>()?;
        Ok(Self { poll, connections })
    }

    /// Asks for `objects` until they or the time run out: as fast as replies come, or one each `gap`.
    /// It never sleeps, so that no server pays for waking it.
    pub(crate) fn run(
        &mut self,
        objects: impl IntoIterator<Item = Object>,
        limit: Duration,
        gap: Option<Duration>,
    ) -> Result<Run> {
        let (mut objects, mut run) = (objects.into_iter(), Run::default());
        let mut free: VecDeque<_> = (0..self.connections.len()).collect();
        let (mut events, mut buffer, mut request) =
            (Events::with_capacity(64), vec![0; READ_BYTES], Vec::new());
        let start = Instant::now();
        let (mut next_due, mut is_over, mut last_reply) = (start, false, start);
        while !is_over || free.len() < self.connections.len() {
            let (now, was_free) = (Instant::now(), free.len());
            is_over |= now > start + limit;
            while !is_over
                && next_due <= now
                && let Some(&index) = free.front()
            {
                let Some(object) = objects.next() else {
                    is_over = true;
                    break;
                };
                free.pop_front();
                object.write_request(&mut request);
                let connection = &mut self.connections[index];
                connection.stream.write_all(&request)?;
                (connection.object, connection.due) = (object, Some(next_due));
                next_due += gap.unwrap_or_default();
            }
            self.poll.poll(&mut events, Some(Duration::ZERO))?;
            if events.is_empty() && free.len() == was_free {
                run.idle += now.elapsed();
                ensure!(now < last_reply + PATIENCE, "a request was never answered");
            }
            for event in &events {
                if let Some(due) = self.connections[event.token().0].receive(&mut buffer)? {
                    run.replies += 1;
                    run.latencies.extend(gap.map(|_| due.elapsed()));
                    free.push_back(event.token().0);
                    last_reply = now;
                }
            }
        }
        run.elapsed = start.elapsed();
        Ok(run)
    }
}

impl Connection {
    /// Reads what has come. If that ends a reply, gives the time that its request was due.
    fn receive(&mut self, buffer: &mut [u8]) -> Result<Option<Instant>> {
        loop {
            let mut bytes = match self.stream.read(buffer) {
                Ok(0) => bail!("the server closed a connection"),
                Ok(len) => &buffer[..len],
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(None),
                Err(error) => return Err(error.into()),
            };
            if self.left.is_none() {
                bytes = &bytes[self.check_head(bytes)?..];
            }
            let left = self.left.unwrap_or(self.object.body()).strip_prefix(bytes);
            self.left = Some(left.context("a body was wrong")?).filter(|left| !left.is_empty());
            if self.left.is_none() {
                return self.due.take().context("a reply came unasked").map(Some);
            }
        }
    }

    fn check_head(&self, bytes: &[u8]) -> Result<usize> {
        let mut fields = [httparse::EMPTY_HEADER; 24];
        let mut response = httparse::Response::new(&mut fields);
        let httparse::Status::Complete(len) = response.parse(bytes)? else {
            bail!("a head came in pieces");
        };
        let mut fields = response.headers.iter();
        let stated = fields.find(|field| field.name.eq_ignore_ascii_case("content-length"));
        let stated = stated.and_then(|field| str::from_utf8(field.value).ok()?.parse().ok());
        let is_right = response.code == Some(200) && stated == Some(self.object.len);
        ensure!(
            is_right,
            "a head was wrong: {}",
            bytes[..len].escape_ascii()
        );
        Ok(len)
    }
}
