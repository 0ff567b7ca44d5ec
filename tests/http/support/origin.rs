//! An origin that answers as a test says, and remembers what it was asked.

use std::io::{self, BufReader, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, LazyLock, Mutex};
use std::thread;

use super::Message;

pub(crate) const FRESH: &str = "Cache-Control: max-age=600";
pub(crate) const OLD_DATE: &str = "Mon, 01 Jan 2024 00:00:00 GMT";
/// A prime, so that a slice in the wrong place shows.
const PERIOD: usize = 1_000_003;

pub(crate) struct Origin {
    pub(crate) address: SocketAddr,
    seen: Arc<Mutex<Vec<Message>>>,
}

impl Origin {
    /// An error from `answer` closes the connection.
    pub(crate) fn start(
        answer: impl Fn(&Message, &mut TcpStream) -> io::Result<()> + Send + Sync + 'static,
    ) -> Self {
        Self::start_at(([127, 0, 0, 1], 0).into(), answer)
    }

    pub(crate) fn start_at(
        address: SocketAddr,
        answer: impl Fn(&Message, &mut TcpStream) -> io::Result<()> + Send + Sync + 'static,
    ) -> Self {
        let listener = TcpListener::bind(address).unwrap();
        let (address, seen) = (
            listener.local_addr().unwrap(),
            Arc::<Mutex<Vec<_>>>::default(),
        );
        let log = seen.clone();
        let serve = Arc::new(move |stream: TcpStream| {
            stream.set_nodelay(true).ok()?;
            let mut stream = BufReader::new(stream);
            loop {
                let mut request = Message::read_head(&mut stream)?;
                request.read_body(&mut stream, false);
                log.lock().unwrap().push(request.clone());
                if answer(&request, stream.get_mut()).is_err() {
                    return Some(());
                }
            }
        });
        thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let serve = serve.clone();
                thread::spawn(move || serve(stream));
            }
        });
        Self { address, seen }
    }

    /// Answers each request with its target, fresh for long.
    pub(crate) fn echo() -> Self {
        Self::start(|request, out| reply(out, 200, FRESH, request.word(1)))
    }

    pub(crate) fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    pub(crate) fn requests(&self) -> Vec<Message> {
        self.seen.lock().unwrap().clone()
    }

    pub(crate) fn count(&self) -> usize {
        self.seen.lock().unwrap().len()
    }
}

fn head(status: u16, fields: &str, len: u64) -> String {
    let fields: Vec<_> = fields.lines().flat_map(|line| [line, "\r\n"]).collect();
    format!(
        "HTTP/1.1 {status} X\r\n{}Content-Length: {len}\r\n\r\n",
        fields.concat()
    )
}

/// Sends a response with `fields`, one a line.
pub(crate) fn reply(
    out: &mut TcpStream,
    status: u16,
    fields: &str,
    body: impl AsRef<[u8]>,
) -> io::Result<()> {
    let body = body.as_ref();
    out.write_all(&[head(status, fields, body.len() as u64).as_bytes(), body].concat())
}

/// These `bytes` of an endless file, which differs by `version`.
pub(crate) fn pattern(version: u64, bytes: Range<u64>) -> Vec<u8> {
    static NOISE: LazyLock<Vec<u8>> = LazyLock::new(|| {
        let mut noise = vec![0; PERIOD];
        fastrand::Rng::with_seed(1).fill(&mut noise);
        noise
    });
    let (len, mut at) = (
        (bytes.end - bytes.start) as usize,
        (bytes.start + version) as usize % PERIOD,
    );
    let mut part = Vec::with_capacity(len);
    while part.len() < len {
        part.extend_from_slice(&NOISE[at..PERIOD.min(at + len - part.len())]);
        at = 0;
    }
    part
}

/// Serves `len` bytes of [`pattern`] as a file server would, with one range at most.
pub(crate) fn send_file(
    request: &Message,
    out: &mut TcpStream,
    version: u64,
    len: u64,
) -> io::Result<()> {
    send_file_with(
        request,
        out,
        &format!("{FRESH}\nETag: \"{version}\""),
        version,
        len,
    )
}

/// The same, with other `fields`.
pub(crate) fn send_file_with(
    request: &Message,
    out: &mut TcpStream,
    fields: &str,
    version: u64,
    len: u64,
) -> io::Result<()> {
    let (range, is_current) = (
        request.field("range"),
        fields.contains(&request.field("if-range")),
    );
    let mut fields = format!("{fields}\nAccept-Ranges: bytes\n");
    let range = range
        .strip_prefix("bytes=")
        .and_then(|range| range.split_once('-'));
    let range = range.filter(|_| is_current);
    let bytes = match range.map(|(first, last)| (first.parse(), last.parse::<u64>())) {
        Some((Ok(first), _)) if first >= len => return reply(out, 416, "", ""),
        Some((Ok(first), last)) => first..last.map_or(len, |last| len.min(last + 1)),
        Some((Err(_), count)) => len.saturating_sub(count.unwrap())..len,
        None => 0..len,
    };
    if range.is_some() {
        fields = format!(
            "{fields}Content-Range: bytes {}-{}/{len}",
            bytes.start,
            bytes.end - 1
        );
    }
    let status = if range.is_some() { 206 } else { 200 };
    out.write_all(head(status, &fields, bytes.end - bytes.start).as_bytes())?;
    let mut starts = bytes.clone().step_by(1 << 18);
    starts.try_for_each(|at| out.write_all(&pattern(version, at..bytes.end.min(at + (1 << 18)))))
}

/// Holds an origin back until a test opens it.
#[derive(Clone, Default)]
pub(crate) struct Gate(Arc<AtomicBool>);

impl Gate {
    pub(crate) fn open(&self) {
        self.0.store(true, SeqCst);
    }

    pub(crate) fn is_open(&self) -> bool {
        self.0.load(SeqCst)
    }

    pub(crate) fn wait(&self) {
        testkit::wait_until("the gate to open", || self.is_open());
    }
}
