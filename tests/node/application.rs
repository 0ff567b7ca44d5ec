//! An NDN application on a Unix or TCP connection, which the test drives packet by packet.

use std::io::{ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

use ndn::management::ControlParameters;
use ndn::{InterestBuilder, Name};
use sha2::{Digest, Sha256};
use socket2::Socket;
use tempfile::TempDir;
use testkit::{Origin, Packet, free_address, interest, name};

use crate::support::{Rig, refusal, tlv};

/// A node with every kind of face, and an origin for `/`.
pub(crate) struct Node {
    pub(crate) rig: Rig,
    pub(crate) socket: PathBuf,
    pub(crate) tcp: SocketAddr,
    pub(crate) websocket: SocketAddr,
    pub(crate) folder: TempDir,
}

impl Node {
    pub(crate) fn start(flags: &[&str]) -> Self {
        let (folder, tcp, websocket) = (TempDir::new().unwrap(), free_address(), free_address());
        let socket = folder.path().join("run/nfd.sock");
        let rig = Rig::new(|command, _| {
            command.arg("--ndn-socket").arg(&socket).args(flags);
            command.args([
                format!("--ndn-tcp={tcp}"),
                format!("--ndn-websocket={websocket}"),
            ]);
        });
        Self {
            rig,
            socket,
            tcp,
            websocket,
            folder,
        }
    }

    pub(crate) fn connect(&self) -> Application {
        Application::unix(&self.socket)
    }
}

/// The type and value of each element.
pub(crate) fn elements(bytes: &[u8]) -> Vec<(u32, &[u8])> {
    ndn::name::components(bytes).collect()
}

/// The value of the first element of this type.
#[track_caller]
pub(crate) fn field(bytes: &[u8], wanted: u32) -> &[u8] {
    let found = elements(bytes)
        .into_iter()
        .find(|&(kind, _)| kind == wanted);
    found
        .unwrap_or_else(|| panic!("no {wanted} in {bytes:?}"))
        .1
}

pub(crate) fn number(value: &[u8]) -> u64 {
    value
        .iter()
        .fold(0, |sum, &byte| sum << 8 | u64::from(byte))
}

/// An Interest whose name ends in the digest of `digested`, and that carries `parameters`.
pub(crate) fn with_parameters(name: Name, digested: &[u8], parameters: &[u8]) -> Vec<u8> {
    let name = name.with(2, &Sha256::digest(digested));
    let nonce = tlv(10, &fastrand::u32(..).to_be_bytes());
    let lifetime = tlv(12, &30_000_u16.to_be_bytes());
    tlv(
        5,
        &[&tlv(7, name.as_bytes()), &nonce, &lifetime, parameters].concat(),
    )
}

/// A command in the signed-Interest format of packet format 0.3.
pub(crate) fn command(verb: &str, parameters: &ControlParameters) -> Vec<u8> {
    let signed = [tlv(36, b""), tlv(44, &tlv(27, &[0])), tlv(46, &[0; 32])].concat();
    with_parameters(name(verb).with(8, &parameters.encode()), &signed, &signed)
}

pub(crate) fn prefix(text: &str) -> ControlParameters {
    ControlParameters {
        name: Some(name(text)),
        ..ControlParameters::default()
    }
}

/// The status code in the answer to a command.
pub(crate) fn status_of(answer: &Packet) -> u64 {
    number(field(field(answer.data().content, 101), 102))
}

pub(crate) fn packet(wire: Vec<u8>) -> Packet {
    let from = ([0; 4], 0).into();
    Packet { from, wire }
}

pub(crate) struct Application {
    pub(crate) socket: Socket,
    unread: Vec<u8>,
}

impl Application {
    pub(crate) fn on(socket: impl Into<Socket>) -> Self {
        let (socket, unread) = (socket.into(), Vec::new());
        Self { socket, unread }
    }

    pub(crate) fn unix(path: &Path) -> Self {
        Self::on(UnixStream::connect(path).unwrap())
    }

    pub(crate) fn tcp(address: SocketAddr) -> Self {
        Self::on(TcpStream::connect(address).unwrap())
    }

    pub(crate) fn send(&self, bytes: &[u8]) {
        (&self.socket).write_all(bytes).unwrap();
    }

    /// The next packet, or `None` once the node has closed the connection.
    fn poll(&mut self, patience: Duration) -> std::io::Result<Option<Packet>> {
        self.socket.set_read_timeout(Some(patience))?;
        loop {
            if let Some(len) = ndn::stream::first_frame(&self.unread)
                .unwrap()
                .map(<[u8]>::len)
            {
                return Ok(Some(packet(self.unread.drain(..len).collect())));
            }
            let mut more = [0; 9000];
            match self.socket.read(&mut more).map_err(|error| error.kind()) {
                Ok(0) | Err(ErrorKind::ConnectionReset) => return Ok(None),
                Ok(len) => self.unread.extend(&more[..len]),
                Err(ErrorKind::Interrupted) => {}
                Err(kind) => return Err(kind.into()),
            }
        }
    }

    #[track_caller]
    pub(crate) fn receive(&mut self) -> Packet {
        self.poll(Duration::from_secs(30))
            .unwrap()
            .expect("an open face")
    }

    pub(crate) fn is_closed(&mut self) -> bool {
        matches!(self.poll(Duration::from_secs(30)), Ok(None))
    }

    pub(crate) fn is_silent(&mut self) -> bool {
        self.poll(Duration::from_millis(30)).is_err()
    }

    #[track_caller]
    pub(crate) fn ask(&mut self, wire: &[u8]) -> Packet {
        self.send(wire);
        self.receive()
    }

    /// Gives the status code.
    #[track_caller]
    pub(crate) fn try_register(&mut self, text: &str) -> u64 {
        status_of(&self.ask(&command("/localhost/nfd/rib/register", &prefix(text))))
    }

    #[track_caller]
    pub(crate) fn serving(mut self, text: &str) -> Self {
        assert_eq!(self.try_register(text), 200);
        self
    }

    /// Must be asked for this name, and answers as an [`Origin`] does.
    #[track_caller]
    pub(crate) fn produce(&mut self, text: &str) {
        assert_eq!(self.receive().interest().name, name(text).as_bytes());
        self.send(&Origin::data(text));
    }

    #[track_caller]
    pub(crate) fn refuse(&mut self) {
        let refusal = refusal(self.receive().interest().wire);
        self.send(&refusal);
    }

    #[track_caller]
    pub(crate) fn fetch(&mut self, text: &str) {
        assert_eq!(self.ask(&interest(text)).wire, Origin::data(text));
    }

    /// A status dataset, from all its segments.
    #[track_caller]
    pub(crate) fn dataset(&mut self, name: &Name) -> Vec<u8> {
        let discovery = InterestBuilder {
            can_be_prefix: true,
            must_be_fresh: true,
            ..InterestBuilder::default()
        };
        let first = self.ask(&discovery.encode(name));
        let first = first.data();
        let versioned = Name::from_bytes(first.name.strip_suffix(&[50, 1, 0]).unwrap()).unwrap();
        let mut bytes = first.content.to_vec();
        for segment in 1..=first.final_segment.unwrap() {
            let name = versioned.clone().with_number(50, segment);
            bytes.extend(
                self.ask(&InterestBuilder::default().encode(&name))
                    .data()
                    .content,
            );
        }
        bytes
    }
}
