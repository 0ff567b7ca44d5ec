//! Members' calls to each other's admin APIs, under the cluster's secret.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use cluster_secret::{Secrets, Service, starts_tls};
use rustls::{ClientConfig, ClientConnection, StreamOwned};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_rustls::TlsAcceptor;
use ureq::http::{Request, StatusCode};

const MAX_FIELDS: usize = 32;

pub(super) trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

/// Shakes hands if the other end starts to. Operators go on speaking plain HTTP.
pub(super) async fn accept(
    stream: tokio::net::TcpStream,
    secrets: &Secrets,
    member: &str,
) -> io::Result<Box<dyn Stream>> {
    let mut first = [0];
    stream.peek(&mut first).await?;
    let config = starts_tls(first[0]).then(|| secrets.keyring().tls_server(Service::Admin(member)));
    Ok(match config.flatten() {
        Some(config) => Box::new(TlsAcceptor::from(config).accept(stream).await?),
        None => Box::new(stream),
    })
}

/// A socket that gives up at a set time, however slowly its bytes come.
struct Timed(TcpStream, Instant);

impl Timed {
    fn time_left(&self) -> io::Result<Option<Duration>> {
        let left = self.1.saturating_duration_since(Instant::now());
        (!left.is_zero())
            .then_some(Some(left))
            .ok_or(io::ErrorKind::TimedOut.into())
    }
}

impl Read for Timed {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.set_read_timeout(self.time_left()?)?;
        self.0.read(buffer)
    }
}

impl Write for Timed {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.set_write_timeout(self.time_left()?)?;
        self.0.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Sends one request, and gives the reply's status and body. `ureq` takes no verifier of ours.
pub(super) fn exchange(
    config: Arc<ClientConfig>,
    address: SocketAddr,
    request: &Request<String>,
    patience: Duration,
    max_bytes: u64,
) -> Result<(StatusCode, Vec<u8>)> {
    let target = request.uri().path_and_query().context("it has no path")?;
    let (method, body) = (request.method(), request.body());
    // In HTTP/1.0 the reply's body runs to the end of the connection, which TLS vouches for.
    let mut bytes = format!("{method} {target} HTTP/1.0\r\nhost: {address}\r\n").into_bytes();
    for (name, value) in request.headers() {
        bytes.extend([name.as_ref(), &b": "[..], value.as_bytes(), b"\r\n"].concat());
    }
    write!(bytes, "content-length: {}\r\n\r\n{body}", body.len())?;
    let connection = ClientConnection::new(config, address.ip().into())?;
    let (deadline, mut reply) = (Instant::now() + patience, Vec::new());
    let talk = || {
        let socket = TcpStream::connect_timeout(&address, patience)?;
        socket.set_nodelay(true)?;
        let mut stream = StreamOwned::new(connection, Timed(socket, deadline));
        stream.write_all(&bytes)?;
        stream.take(max_bytes).read_to_end(&mut reply)
    };
    match talk().map_err(|error| error.kind()) {
        Ok(_) => {}
        Err(io::ErrorKind::InvalidData) => {
            bail!("it does not prove that it has this member's secret")
        }
        Err(io::ErrorKind::WouldBlock | io::ErrorKind::TimedOut) => bail!("no answer in time"),
        Err(kind) => bail!("{kind}"),
    }
    let mut fields = [httparse::EMPTY_HEADER; MAX_FIELDS];
    let mut head = httparse::Response::new(&mut fields);
    let httparse::Status::Complete(len) = head.parse(&reply)? else {
        bail!("its reply broke off");
    };
    let status = StatusCode::from_u16(head.code.unwrap_or_default())?;
    Ok((status, reply.split_off(len)))
}
