//! An interface has one XDP program, so a router lends the maps of its own to the node beside it.
//!
//! They meet on an abstract socket, which only their network namespace can reach.

use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::net::SocketAddr;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{self, UnixListener, UnixStream};

use nix::sys::socket::{getsockopt, sockopt::PeerCredentials};
use nix::unistd::geteuid;
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, recvmsg, sendmsg,
};
use rustix::process::Pid;
use rustix::thread::{CapabilitySet, capabilities};
use socket2::{Domain, SockAddr, Socket, Type};

/// The most borrowers at once. The oldest gives way, and asks again.
const MAX_BORROWERS: usize = 8;
const SPACE: usize = rustix::cmsg_space!(ScmRights(2));

/// The number is that of the maps' layout.
fn name(node: SocketAddr) -> String {
    format!("hashroute/af_xdp/1/{node}")
}

/// The router's side. Dropping it tells the node to ask again.
pub struct MapLender {
    listener: UnixListener,
    borrowers: Vec<UnixStream>,
}

impl MapLender {
    /// Waits for the node with this address.
    pub fn listen(node: SocketAddr) -> io::Result<Self> {
        let listener = UnixListener::bind_addr(&net::SocketAddr::from_abstract_name(name(node))?)?;
        listener.set_nonblocking(true)?;
        Ok(Self {
            listener,
            borrowers: Vec::new(),
        })
    }

    /// Sends the maps to whoever has asked, without waiting.
    pub fn lend(&mut self, maps: [BorrowedFd<'_>; 2]) {
        for stream in self
            .listener
            .incoming()
            .map_while(Result::ok)
            .take(MAX_BORROWERS)
        {
            if !may_borrow(&stream) {
                continue;
            }
            let mut space = [MaybeUninit::uninit(); SPACE];
            let mut control = SendAncillaryBuffer::new(&mut space);
            control.push(SendAncillaryMessage::ScmRights(&maps));
            let flags = SendFlags::DONTWAIT | SendFlags::NOSIGNAL;
            if sendmsg(&stream, &[IoSlice::new(&[0])], &mut control, flags).is_ok() {
                self.borrowers.insert(0, stream);
                self.borrowers.truncate(MAX_BORROWERS);
            }
        }
    }
}

/// The router's own user may, and whoever has the privilege to make an `AF_XDP` socket.
fn may_borrow(stream: &UnixStream) -> bool {
    getsockopt(stream, PeerCredentials).is_ok_and(|peer| {
        let granted = Pid::from_raw(peer.pid()).and_then(|pid| capabilities(Some(pid)).ok());
        [0, geteuid().as_raw()].contains(&peer.uid())
            || granted.is_some_and(|sets| sets.effective.contains(CapabilitySet::NET_RAW))
    })
}

/// The node's side.
pub(super) struct MapBorrower {
    node: SocketAddr,
    connection: Option<Socket>,
}

impl MapBorrower {
    pub(super) fn new(node: SocketAddr) -> Self {
        Self {
            node,
            connection: None,
        }
    }

    /// The maps of the router's program, whenever that is a new one. Never waits.
    pub(super) fn poll(&mut self) -> Option<[OwnedFd; 2]> {
        let connection = self.connection.take().or_else(|| self.connect().ok())?;
        let mut space = [MaybeUninit::uninit(); SPACE];
        let mut control = RecvAncillaryBuffer::new(&mut space);
        let flags = RecvFlags::DONTWAIT | RecvFlags::CMSG_CLOEXEC;
        match recvmsg(
            &connection,
            &mut [IoSliceMut::new(&mut [0])],
            &mut control,
            flags,
        ) {
            Ok(message) if message.bytes > 0 => {}
            Err(rustix::io::Errno::AGAIN) => {}
            _ => return None,
        }
        self.connection = Some(connection);
        control.drain().find_map(|message| match message {
            RecvAncillaryMessage::ScmRights(maps) => maps.collect::<Vec<_>>().try_into().ok(),
            _ => None,
        })
    }

    fn connect(&self) -> io::Result<Socket> {
        let socket = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
        socket.connect(&SockAddr::unix(format!("\0{}", name(self.node)))?)?;
        Ok(socket)
    }
}
