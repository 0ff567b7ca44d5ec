//! An origin behind the one address, and its clients.

use std::io::{BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use cluster::{Config, Origin as OriginTable};
use lab::Lab;
use socket2::{Domain, Socket, Type};

use crate::http_support::{Message, Origin, pattern, reply, send_file};

const PATIENCE: Duration = Duration::from_mins(1);
pub(crate) const ORIGIN_PORT: u16 = 9000;

/// Gives each router `http` at `service`, before an origin at `origin`.
pub(crate) fn configure(config: &mut Config, service: SocketAddr, origin: SocketAddr) {
    let url = format!("http://{origin}").parse().unwrap();
    config.origins.push(OriginTable::new("/", url));
    for router in &mut config.routers {
        router.http = Some(service);
    }
}

pub(crate) struct Web {
    pub(crate) origin: Origin,
    pub(crate) service: SocketAddr,
    pub(crate) client: lab::Namespace,
}

impl Web {
    /// `/LEN` is a file of that many bytes, and a POST gets its own body back.
    pub(crate) fn start(lab: &Lab, origin: SocketAddr) -> Self {
        let answer = |request: &Message, out: &mut TcpStream| match request.word(1)[1..].parse() {
            Ok(len) => send_file(request, out, 0, len),
            Err(_) => reply(out, 200, "Cache-Control: no-store", &request.body),
        };
        Self {
            origin: (lab.hosts.get(origin.ip())).enter(|| Origin::start_at(origin, answer)),
            service: lab.config().routers[0].http.unwrap(),
            client: lab.client.clone(),
        }
    }

    /// A connection whose window stays as small as this, if it is given.
    #[track_caller]
    pub(crate) fn connect(&self, window: Option<usize>) -> BufReader<TcpStream> {
        let open = || Socket::new(Domain::for_address(self.service), Type::STREAM, None);
        let socket = self.client.enter(open).unwrap();
        window.inspect(|&bytes| socket.set_recv_buffer_size(bytes).unwrap());
        socket
            .connect_timeout(&self.service.into(), PATIENCE)
            .unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket.set_write_timeout(Some(PATIENCE)).unwrap();
        BufReader::with_capacity(512, socket.into())
    }

    /// Asks for a file on a new connection, and reads the head.
    #[track_caller]
    pub(crate) fn start_download(&self, len: u64, window: Option<usize>) -> Download {
        let mut stream = self.connect(window);
        let request = format!("GET /{len} HTTP/1.1\r\nHost: a.test\r\nConnection: close\r\n\r\n");
        stream.get_mut().write_all(request.as_bytes()).unwrap();
        let head = Message::read_head(&mut stream).expect("a response");
        assert_eq!(head.status(), 200, "{}", head.head);
        Download {
            stream,
            head,
            len,
            read: 0,
        }
    }

    /// Fetches a file on a new connection. Gives the node that the connection came to.
    #[track_caller]
    pub(crate) fn get(&self, len: u64) -> String {
        let download = self.start_download(len, None);
        let node = download.node();
        download.finish();
        node
    }

    /// Sends this many bytes to the origin, and checks that they come back.
    #[track_caller]
    pub(crate) fn post(&self, len: u64) {
        echo(&mut self.connect(None), len);
    }

    /// Starts `count` downloads, each of which [`advance`] takes a step further.
    pub(crate) fn slow_downloads(&self, count: usize, steps: u64) -> Vec<Download> {
        let start =
            |_| self.start_download((steps + 4) * STEP_BYTES, Some(STEP_BYTES as usize / 4));
        (0..count).map(start).collect()
    }
}

/// Posts `len` bytes on a connection that stays open.
#[track_caller]
pub(crate) fn echo(stream: &mut BufReader<TcpStream>, len: u64) {
    let body = pattern(1, 0..len);
    let head = format!("POST /echo HTTP/1.1\r\nHost: a.test\r\nContent-Length: {len}\r\n\r\n");
    stream
        .get_mut()
        .write_all(&[head.as_bytes(), &body].concat())
        .unwrap();
    let mut response = Message::read_head(stream).expect("a response");
    response.read_body(stream, false);
    assert!(response.body == body, "{}", response.head);
}

/// More than a slow download's window, so that no step is taken without its node.
const STEP_BYTES: u64 = 16 << 10;

pub(crate) struct Download {
    pub(crate) stream: BufReader<TcpStream>,
    head: Message,
    len: u64,
    read: u64,
}

impl Download {
    /// The node that the client has reached, which is the last to have passed the response.
    pub(crate) fn node(&self) -> String {
        let status = self.head.field("cache-status");
        let (_, last) = status.rsplit_once("hashroute-").unwrap();
        last.split(';').next().unwrap().to_owned()
    }

    #[track_caller]
    fn advance(&mut self) {
        let mut part = vec![0; STEP_BYTES as usize];
        self.stream.read_exact(&mut part).unwrap();
        assert!(part == pattern(0, self.read..self.read + STEP_BYTES));
        self.read += STEP_BYTES;
    }

    #[track_caller]
    fn finish(mut self) {
        let mut rest = Vec::new();
        self.stream.read_to_end(&mut rest).unwrap();
        assert!(
            rest == pattern(0, self.read..self.len),
            "{} bytes",
            rest.len()
        );
    }
}

/// Has all take a step at once, since a small window makes each wait for delayed acknowledgements.
pub(crate) fn advance<'a>(downloads: impl IntoIterator<Item = &'a mut Download>) {
    std::thread::scope(|scope| {
        for download in downloads {
            scope.spawn(|| download.advance());
        }
    });
}

pub(crate) fn finish(downloads: Vec<Download>) {
    std::thread::scope(|scope| {
        for download in downloads {
            scope.spawn(|| download.finish());
        }
    });
}

/// The `round`th of a run of changes, each of which moves much of the table. The tenth is a drain.
pub(crate) fn reshuffle(config: &mut Config, round: u8) {
    let count = config.nodes.len();
    config.nodes[usize::from(round) % count].weight =
        Some([8.0, 0.1][usize::from(round % 2)] + f64::from(round) / 100.0);
    config.nodes[0].drained |= round == 10;
}

/// The sum of a tunnel's event over the nodes.
pub(crate) fn tunnel_events(lab: &Lab, event: &str) -> u64 {
    let series = format!("tunnel_events_total{{event=\"{event}\"}}");
    let nodes = lab.config().nodes.iter();
    nodes.map(|node| lab.metric(&node.name, &series)).sum()
}

/// The connections that a router's process has carried.
pub(crate) fn carried(lab: &Lab, router: &str) -> u64 {
    lab.metric(router, "carried_connections_total{result=\"carried\"}")
}
