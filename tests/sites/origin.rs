//! One server for all of a site's upstream hosts, with and without TLS, that keeps a record.

use std::fmt::Write as _;
use std::io::{BufReader, Read, Write};
use std::net::TcpListener;
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::thread;

use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ServerConfig, ServerConnection, StreamOwned};
use sha2::{Digest, Sha256};

use crate::wire::Message;

pub(crate) const ADDRESS: &str = "198.18.0.1";

pub(crate) fn hex(bytes: &[u8]) -> String {
    bytes.iter().fold(String::new(), |mut text, byte| {
        let _ = write!(text, "{byte:02x}");
        text
    })
}

pub(crate) fn sha256(bytes: impl AsRef<[u8]>) -> String {
    hex(&Sha256::digest(bytes))
}

pub(crate) fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// A request's path and query.
pub(crate) fn target(request: &Message) -> (&str, &str) {
    let target = request.word(1);
    target.split_once('?').unwrap_or((target, ""))
}

pub(crate) struct Reply {
    pub(crate) status: u16,
    fields: String,
    body: Vec<u8>,
}

impl Reply {
    pub(crate) fn new(status: u16, body: impl Into<Vec<u8>>) -> Self {
        Self {
            status,
            fields: String::new(),
            body: body.into(),
        }
    }

    /// What a file server would answer, with an `ETag` and one range at most.
    pub(crate) fn file(request: &Message, body: impl AsRef<[u8]>) -> Self {
        let body = body.as_ref();
        let tag = format!("\"{}\"", &sha256(body)[..16]);
        let (range, len) = (request.field("range"), body.len());
        let range = range
            .strip_prefix("bytes=")
            .and_then(|range| range.split_once('-'))
            .filter(|_| !request.has("if-range") || request.field("if-range") == tag);
        let reply = match range {
            _ if request.field("if-none-match") == tag => Self::new(304, ""),
            Some((first, last)) => {
                let first: usize = first.parse().unwrap();
                let last = last.parse().unwrap_or(usize::MAX).min(len - 1);
                Self::new(206, &body[first..=last])
                    .with("Content-Range", &format!("bytes {first}-{last}/{len}"))
            }
            None => Self::new(200, body),
        };
        reply.with("ETag", &tag).with("Accept-Ranges", "bytes")
    }

    pub(crate) fn with(mut self, name: &str, value: &str) -> Self {
        let _ = write!(self.fields, "{name}: {value}\r\n");
        self
    }

    fn bytes(mut self, is_head: bool) -> Vec<u8> {
        if self.status != 304 {
            let _ = write!(self.fields, "Content-Length: {}\r\n", self.body.len());
        }
        let head = format!("HTTP/1.1 {} X\r\n{}\r\n", self.status, self.fields);
        [head.as_bytes(), if is_head { &[] } else { &self.body }].concat()
    }
}

#[allow(deprecated, reason = "it is the provider that the cache is built with")]
fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

pub(crate) struct Origin {
    answer: Box<dyn Fn(&Message) -> Reply + Send + Sync>,
    record: Mutex<Vec<String>>,
    sent: AtomicUsize,
}

impl Origin {
    /// Listens in this thread's namespace, with `cache.pem` and `cache.key` of `folder`.
    pub(crate) fn start(
        folder: &Path,
        answer: impl Fn(&Message) -> Reply + Send + Sync + 'static,
    ) -> Arc<Self> {
        let chain = CertificateDer::from_pem_file(folder.join("cache.pem")).unwrap();
        let key = PrivateKeyDer::from_pem_file(folder.join("cache.key")).unwrap();
        let tls = ServerConfig::builder_with_provider(provider());
        let tls = tls
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_no_client_auth();
        let tls = Arc::new(tls.with_single_cert(vec![chain], key).unwrap());
        let origin = Arc::new(Self {
            answer: Box::new(answer),
            record: Mutex::default(),
            sent: AtomicUsize::new(0),
        });
        for (port, tls) in [(80, None), (443, Some(tls))] {
            let (listener, origin) = (TcpListener::bind((ADDRESS, port)).unwrap(), origin.clone());
            thread::spawn(move || origin.accept(&listener, tls.as_ref()));
        }
        origin
    }

    fn accept(self: Arc<Self>, listener: &TcpListener, tls: Option<&Arc<ServerConfig>>) {
        for stream in listener.incoming().flatten() {
            let origin = self.clone();
            let session = tls.map(|tls| ServerConnection::new(tls.clone()).unwrap());
            thread::spawn(move || match session {
                Some(session) => origin.serve("https", StreamOwned::new(session, stream)),
                None => origin.serve("http", stream),
            });
        }
    }

    fn serve(&self, scheme: &str, stream: impl Read + Write) -> Option<()> {
        let mut stream = BufReader::new(stream);
        loop {
            let mut request = Message::read_head(&mut stream)?;
            request.read_body(&mut stream, false);
            let reply = (self.answer)(&request);
            let (method, host) = (request.word(0), request.field("host"));
            let (path, status) = (target(&request).0, reply.status);
            let line = format!("{method} {scheme}://{host}{path} {status}");
            self.record.lock().unwrap().push(line);
            self.sent.fetch_add(reply.body.len(), SeqCst);
            let out = stream.get_mut();
            out.write_all(&reply.bytes(method == "HEAD")).ok()?;
            out.flush().ok()?;
        }
    }

    /// The length of all its responses' bodies so far.
    pub(crate) fn sent(&self) -> usize {
        self.sent.load(SeqCst)
    }

    /// What it has answered since the last call, as in `GET http://a.test/a 200`, without queries.
    pub(crate) fn take(&self) -> Vec<String> {
        std::mem::take(&mut self.record.lock().unwrap())
    }
}
