//! HTTP/1.1 by hand, so that tests see and send exact bytes.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use socket2::{Domain, Socket, Type};

/// A request or a response.
#[derive(Clone, Debug, Default)]
pub(crate) struct Message {
    /// Its first line and its fields.
    pub(crate) head: String,
    pub(crate) body: Vec<u8>,
    /// Whether the body ended where its framing said.
    pub(crate) is_whole: bool,
}

impl Message {
    pub(crate) fn read_head(from: &mut impl BufRead) -> Option<Self> {
        let mut head = Vec::new();
        while !head.ends_with(b"\r\n\r\n") {
            from.read_until(b'\n', &mut head)
                .ok()
                .filter(|&len| len > 0)?;
        }
        let head = String::from_utf8_lossy(&head).into_owned();
        Some(Self {
            head,
            ..Self::default()
        })
    }

    pub(crate) fn read_body(&mut self, from: &mut impl BufRead, ends_at_close: bool) {
        let (len, is_chunked) = (self.field("content-length"), self.has("transfer-encoding"));
        let mut take = |from: &mut dyn BufRead, len: u64| {
            let got = from.take(len).read_to_end(&mut self.body);
            got.is_ok_and(|got| got as u64 == len || len == u64::MAX)
        };
        self.is_whole = match len.parse() {
            _ if is_chunked => loop {
                let mut line = String::new();
                let _ = from.read_line(&mut line);
                match u64::from_str_radix(line.trim(), 16) {
                    Ok(len) if take(from, len) && from.read_line(&mut line).is_ok() => {
                        if len == 0 {
                            break true;
                        }
                    }
                    _ => break false,
                }
            },
            Ok(len) => take(from, len),
            Err(_) => !ends_at_close || take(from, u64::MAX),
        };
    }

    /// A word of the first line.
    pub(crate) fn word(&self, index: usize) -> &str {
        self.head.split([' ', '\r']).nth(index).unwrap()
    }

    pub(crate) fn status(&self) -> u16 {
        self.word(1).parse().unwrap()
    }

    /// All lines of a field, joined. Empty if there is none.
    pub(crate) fn field(&self, name: &str) -> String {
        let fields = self
            .head
            .lines()
            .skip(1)
            .filter_map(|line| line.split_once(':'));
        let named = fields.filter(|field| field.0.eq_ignore_ascii_case(name));
        named
            .map(|field| field.1.trim())
            .collect::<Vec<_>>()
            .join(", ")
    }

    pub(crate) fn has(&self, name: &str) -> bool {
        !self.field(name).is_empty()
    }

    pub(crate) fn text(&self) -> &str {
        str::from_utf8(&self.body).unwrap()
    }

    pub(crate) fn is_hit(&self) -> bool {
        self.field("cache-status").contains("; hit")
    }

    /// The seconds for which a hit stays fresh.
    pub(crate) fn ttl(&self) -> Option<i64> {
        let status = self.field("cache-status");
        status
            .rsplit_once("ttl=")?
            .1
            .split([';', ','])
            .next()?
            .parse()
            .ok()
    }
}

/// One connection to a cache.
pub(crate) struct Client(pub(crate) BufReader<TcpStream>);

impl Client {
    pub(crate) fn new(address: SocketAddr) -> Self {
        Self::over(TcpStream::connect(address).unwrap())
    }

    /// One that comes from 127.0.0.`host`.
    pub(crate) fn from_host(host: u8, address: SocketAddr) -> Self {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        socket
            .bind(&SocketAddr::from(([127, 0, 0, host], 0)).into())
            .unwrap();
        socket.connect(&address.into()).unwrap();
        socket.set_tcp_nodelay(true).unwrap();
        Self::over(socket.into())
    }

    fn over(stream: TcpStream) -> Self {
        stream
            .set_read_timeout(Some(Duration::from_secs(30)))
            .unwrap();
        Self(BufReader::new(stream))
    }

    pub(crate) fn send(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self {
        self.0.get_mut().write_all(bytes.as_ref()).unwrap();
        self
    }

    /// Sends a request such as `GET /a`, with `fields` one a line. The host is `a.test` by default.
    pub(crate) fn ask(&mut self, start: &str, fields: &str) -> &mut Self {
        let host = (!fields.to_lowercase().starts_with("host:")).then_some("Host: a.test");
        let lines: Vec<_> = host.into_iter().chain(fields.lines()).collect();
        self.send(format!(
            "{start} HTTP/1.1\r\n{}\r\n\r\n",
            lines.join("\r\n")
        ))
    }

    pub(crate) fn head(&mut self) -> Message {
        Message::read_head(&mut self.0).expect("a response")
    }

    /// Reads what is left of a response's body.
    pub(crate) fn finish(&mut self, mut response: Message) -> Message {
        let has_body = !matches!(response.status(), 101 | 204 | 304);
        response.read_body(&mut self.0, has_body);
        response
    }

    pub(crate) fn response(&mut self) -> Message {
        let head = self.head();
        self.finish(head)
    }

    /// Whether the other side closes the connection, after whatever it still sends.
    pub(crate) fn gets_closed(&mut self) -> bool {
        let copied = io::copy(&mut self.0, &mut io::sink());
        copied
            .err()
            .is_none_or(|error| error.kind() == io::ErrorKind::ConnectionReset)
    }
}
