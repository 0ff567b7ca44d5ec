//! NDN clients and origins that a test controls.

use std::io::ErrorKind;
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use ndn::link::{Headers, LpPacket};
use ndn::{Data, DataBuilder, Interest, InterestBuilder, Name};

const PATIENCE: Duration = Duration::from_secs(30);

/// The name with this text.
#[track_caller]
pub fn name(text: &str) -> Name {
    text.parse().expect("a valid name")
}

/// An Interest that outlasts any stall of a loaded machine, with the changes that `edit` makes.
pub fn interest_with(text: &str, edit: impl FnOnce(&mut InterestBuilder)) -> Vec<u8> {
    let mut builder = InterestBuilder {
        lifetime: Some(PATIENCE),
        ..InterestBuilder::default()
    };
    edit(&mut builder);
    builder.encode(&name(text))
}

/// A plain Interest.
pub fn interest(text: &str) -> Vec<u8> {
    interest_with(text, |_| ())
}

/// A Data packet.
pub fn data(text: &str, freshness_ms: Option<u64>, content: &[u8]) -> Vec<u8> {
    DataBuilder {
        freshness_ms,
        final_segment: None,
    }
    .encode(&name(text), content)
}

/// A datagram that arrived.
#[derive(Debug)]
pub struct Packet {
    /// Its sender.
    pub from: SocketAddr,
    /// All of it.
    pub wire: Vec<u8>,
}

impl Packet {
    /// Its link layer.
    pub fn frame(&self) -> LpPacket<'_> {
        LpPacket::parse(&self.wire).expect("a valid frame")
    }

    /// The Interest in it.
    pub fn interest(&self) -> Interest<'_> {
        Interest::parse(self.frame().payload).expect("an Interest")
    }

    /// The Data in it.
    pub fn data(&self) -> Data<'_> {
        Data::parse(self.frame().payload).expect("Data")
    }
}

/// A UDP socket that the test drives packet by packet.
pub struct Peer(UdpSocket);

impl Default for Peer {
    fn default() -> Self {
        Self::at((Ipv4Addr::LOCALHOST, 0).into())
    }
}

impl From<UdpSocket> for Peer {
    fn from(socket: UdpSocket) -> Self {
        Self(socket)
    }
}

impl Peer {
    /// A peer at this address.
    pub fn at(address: SocketAddr) -> Self {
        Self(UdpSocket::bind(address).expect("the address is free"))
    }

    /// Its address.
    pub fn address(&self) -> SocketAddr {
        self.0.local_addr().expect("it is bound")
    }

    /// Sends one datagram.
    pub fn send(&self, to: SocketAddr, datagram: &[u8]) {
        self.0.send_to(datagram, to).expect("loopback takes it");
    }

    /// The next datagram, if one comes within `patience`.
    pub fn poll(&self, patience: Duration) -> Option<Packet> {
        self.0
            .set_read_timeout(Some(patience))
            .expect("it is not zero");
        let mut wire = vec![0; 10_000];
        let (len, from) = loop {
            match self.0.recv_from(&mut wire) {
                // A read with a timeout is not restarted, and another test's child can signal.
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                received => break received.ok()?,
            }
        };
        wire.truncate(len);
        Some(Packet { from, wire })
    }

    /// The next datagram, which must come.
    #[track_caller]
    pub fn receive(&self) -> Packet {
        self.poll(PATIENCE).expect("a datagram")
    }

    /// Sends a datagram, and gives the next that arrives.
    #[track_caller]
    pub fn ask(&self, to: SocketAddr, datagram: &[u8]) -> Packet {
        self.send(to, datagram);
        self.receive()
    }

    /// Whether nothing is waiting, or comes in the next moment.
    pub fn is_silent(&self) -> bool {
        self.poll(Duration::from_millis(30)).is_none()
    }

    /// Asks for a name that an [`Origin`] serves, and checks the answer.
    #[track_caller]
    pub fn fetch(&self, from: SocketAddr, text: &str) {
        let reply = self.ask(from, &interest(text));
        assert_eq!((reply.from, reply.wire), (from, Origin::data(text)));
    }
}

/// A producer that answers every name, until it is dropped.
pub struct Origin {
    /// Where it listens.
    pub address: SocketAddr,
    asked: Arc<Mutex<Vec<String>>>,
}

impl Default for Origin {
    fn default() -> Self {
        Self::on(Peer::default())
    }
}

impl Origin {
    /// One that answers on this socket.
    pub fn on(peer: Peer) -> Self {
        let asked = Arc::<Mutex<Vec<_>>>::default();
        let (address, alive) = (peer.address(), Arc::downgrade(&asked));
        std::thread::spawn(move || {
            while let Some(asked) = alive.upgrade() {
                if let Some(packet) = peer.poll(Duration::from_millis(100)) {
                    let name = Name::from_bytes(packet.interest().name).expect("it was parsed");
                    let text = name.to_string();
                    let headers = Headers {
                        token: packet.frame().headers.token,
                        ..Headers::default()
                    };
                    let reply = headers.frame(&Self::data(&text));
                    asked.lock().expect("no holder panics").push(text);
                    peer.send(packet.from, &reply);
                }
            }
        });
        Self { address, asked }
    }

    /// What it answers a name with. A name can choose the size of its content with `/bytes/N`, and
    /// its freshness with `/fresh-ms/N`.
    pub fn data(text: &str) -> Vec<u8> {
        let chosen = |key| text.split_once(key)?.1.split('/').next()?.parse().ok();
        let len = chosen("/bytes/").unwrap_or(8_u64) as usize;
        let content = name(text)
            .steering_hash(1)
            .to_be_bytes()
            .repeat(len.div_ceil(8));
        data(
            text,
            chosen("/fresh-ms/").or(Some(3_600_000)),
            &content[..len],
        )
    }

    /// The names that it was asked for since the last call.
    pub fn take_asked(&self) -> Vec<String> {
        std::mem::take(&mut self.asked.lock().expect("no holder panics"))
    }
}
