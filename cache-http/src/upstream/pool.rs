//! The connections to one server: new ones, and those kept alive.

use std::cell::RefCell;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use cluster::HttpSettings;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use rustls::ClientConfig;
use rustls::pki_types::ServerName;
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite};
use tokio::net::{TcpSocket, TcpStream};
use tokio::time::timeout;
use tokio_rustls::TlsConnector;

use super::addresses::Addresses;

const MAX_IDLE: Duration = Duration::from_secs(30);
/// No common server closes a connection that has been idle for less.
const SAFE_IDLE: Duration = Duration::from_secs(1);
const MAX_IDLE_CONNECTIONS: usize = 256;
/// How long one address has to itself, before the next is tried beside it (RFC 8305).
const HEAD_START: Duration = Duration::from_millis(250);
/// Probes keep a firewall from forgetting an idle connection, and show if it has.
const KEEPALIVE: Duration = Duration::from_secs(5);

pub(super) type Reader = Box<dyn AsyncRead + Unpin>;
pub(super) type Writer = Box<dyn AsyncWrite + Unpin>;

pub(super) struct Connection {
    pub(super) reader: Reader,
    pub(super) writer: Writer,
    pub(super) address: SocketAddr,
}

pub(super) struct Pool {
    pub(super) addresses: Rc<Addresses>,
    tls: Option<Arc<ClientConfig>>,
    source: Option<IpAddr>,
    connect_timeout: Duration,
    max_idle: Duration,
    /// Oldest first, each with the time that it fell idle.
    idle: RefCell<Vec<(Connection, Instant)>>,
}

impl Connection {
    /// Whether the server has neither closed it nor sent anything unasked.
    fn is_quiet(&mut self) -> bool {
        self.reader.read(&mut [0]).now_or_never().is_none()
    }
}

impl Pool {
    pub(super) fn new(
        addresses: Rc<Addresses>,
        tls: Option<Arc<ClientConfig>>,
        source: Option<IpAddr>,
        connect_timeout: Duration,
        settings: &HttpSettings,
    ) -> Rc<Self> {
        Rc::new(Self {
            addresses,
            tls,
            source,
            connect_timeout,
            max_idle: MAX_IDLE.min(settings.client_timeout.0 / 2),
            idle: RefCell::default(),
        })
    }

    pub(super) async fn refresh_addresses(&self) -> io::Result<()> {
        self.addresses.refresh(self.connect_timeout).await
    }

    /// An idle connection. A request that cannot be repeated gets only one that was just in use.
    pub(super) fn take(&self, can_be_repeated: bool) -> Option<Connection> {
        let most = if can_be_repeated {
            self.max_idle
        } else {
            SAFE_IDLE.min(self.max_idle)
        };
        let mut idle = self.idle.borrow_mut();
        loop {
            let (mut connection, _) = idle.pop_if(|(_, since)| since.elapsed() < most)?;
            if self.addresses.has(connection.address) && connection.is_quiet() {
                return Some(connection);
            }
        }
    }

    pub(super) fn put(&self, connection: Connection) {
        let mut idle = self.idle.borrow_mut();
        if idle.len() == MAX_IDLE_CONNECTIONS {
            idle.remove(0);
        }
        idle.push((connection, Instant::now()));
    }

    pub(super) fn close_idle(&self) {
        self.idle.borrow_mut().retain_mut(|(connection, since)| {
            since.elapsed() < self.max_idle
                && self.addresses.has(connection.address)
                && connection.is_quiet()
        });
    }

    /// A server that has forgotten one idle connection has likely forgotten all.
    pub(super) fn close_all(&self) {
        self.idle.take();
    }

    pub(super) fn prefer_next_address(&self) {
        if self.addresses.has_several() {
            self.addresses.prefer(None);
            self.close_all();
        }
    }

    pub(super) async fn connect(&self) -> io::Result<Connection> {
        let connect = async {
            let stream = self.connect_to_any().await?;
            let address = stream.peer_addr()?;
            self.addresses.prefer(Some(address));
            let (reader, writer): (Reader, Writer) = if let Some(config) = self.tls.clone() {
                let name =
                    ServerName::try_from(self.addresses.host.clone()).map_err(io::Error::other)?;
                let (reader, writer) =
                    tokio::io::split(TlsConnector::from(config).connect(name, stream).await?);
                (Box::new(reader), Box::new(writer))
            } else {
                let (reader, writer) = tokio::io::split(stream);
                (Box::new(reader), Box::new(writer))
            };
            Ok(Connection {
                reader,
                writer,
                address,
            })
        };
        timeout(self.connect_timeout, connect).await?
    }

    async fn connect_to_any(&self) -> io::Result<TcpStream> {
        let (mut untried, mut tries) = (self.addresses.all().into_iter(), FuturesUnordered::new());
        let mut error = io::Error::other("the name has no address");
        loop {
            tries.extend(untried.next().map(|address| self.connect_to(address)));
            match timeout(HEAD_START, tries.next()).await {
                Ok(Some(Ok(stream))) => return Ok(stream),
                Ok(Some(Err(newest))) => error = newest,
                Ok(None) => return Err(error),
                Err(_) => {}
            }
        }
    }

    async fn connect_to(&self, address: SocketAddr) -> io::Result<TcpStream> {
        let socket = if address.is_ipv4() {
            TcpSocket::new_v4()
        } else {
            TcpSocket::new_v6()
        }?;
        socket.set_nodelay(true)?;
        let keepalive = TcpKeepalive::new()
            .with_time(KEEPALIVE)
            .with_interval(KEEPALIVE);
        SockRef::from(&socket).set_tcp_keepalive(&keepalive)?;
        if let Some(ip) = self.source {
            socket.bind((ip, 0).into())?;
        }
        socket.connect(address).await
    }
}
