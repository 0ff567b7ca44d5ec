//! A server that does nothing but answer: the caches' origin, and the floor that they are held to.

use std::io::{self, ErrorKind, IoSlice, Read, Write};
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use anyhow::Result;
use mio::net::{TcpListener, TcpStream};
use mio::{Events, Interest, Poll, Token};

use crate::content::{Kind, Object};

const LISTENER: Token = Token(usize::MAX);

pub(crate) struct Origin {
    pub(crate) address: SocketAddr,
    requests: Arc<AtomicU64>,
}

/// A connection, and what is left to send on it.
struct Connection(TcpStream, &'static [u8]);

impl Origin {
    pub(crate) fn start() -> Result<Self> {
        let listener = TcpListener::bind(([127, 0, 0, 1], 0).into())?;
        let (address, requests) = (listener.local_addr()?, Arc::<AtomicU64>::default());
        let count = requests.clone();
        std::thread::spawn(move || serve(listener, &count));
        Ok(Self { address, requests })
    }

    pub(crate) fn requests(&self) -> u64 {
        self.requests.load(Relaxed)
    }
}

pub(crate) fn respond(address: SocketAddr) -> Result<()> {
    Ok(serve(TcpListener::bind(address)?, &AtomicU64::new(0))?)
}

fn serve(mut listener: TcpListener, requests: &AtomicU64) -> io::Result<()> {
    let (mut poll, mut events) = (Poll::new()?, Events::with_capacity(1024));
    poll.registry()
        .register(&mut listener, LISTENER, Interest::READABLE)?;
    let (mut connections, mut buffer) = (Vec::<Option<Connection>>::new(), Vec::new());
    loop {
        match poll.poll(&mut events, None) {
            Err(error) if error.kind() == ErrorKind::Interrupted => continue,
            outcome => outcome?,
        }
        for event in &events {
            if let Some(slot) = connections.get_mut(event.token().0) {
                slot.take_if(|connection| {
                    let outcome = connection.advance(&mut buffer, requests);
                    outcome.is_err_and(|error| error.kind() != ErrorKind::WouldBlock)
                });
                continue;
            }
            while let Ok((mut stream, _)) = listener.accept() {
                stream.set_nodelay(true)?;
                let both = Interest::READABLE | Interest::WRITABLE;
                poll.registry()
                    .register(&mut stream, Token(connections.len()), both)?;
                connections.push(Some(Connection(stream, &[])));
            }
        }
    }
}

impl Connection {
    /// On loopback a request comes in one piece, and a head always finds room.
    fn advance(&mut self, head: &mut Vec<u8>, requests: &AtomicU64) -> io::Result<()> {
        let Self(stream, left) = self;
        if left.is_empty() {
            head.resize(1024, 0);
            let len = stream.read(head)?;
            let object = Object::asked_by(&head[..len]).ok_or(ErrorKind::InvalidData)?;
            requests.fetch_add(1, Relaxed);
            head.clear();
            write!(
                head,
                "HTTP/1.1 200 OK\r\nCache-Control: max-age=86400\r\nContent-Type: image/png\r\n\
                 ETag: \"{}\"\r\nContent-Length: {}\r\n",
                object.number, object.len
            )?;
            if object.kind == Kind::Tagged {
                let (item, group) = (object.number, object.number % 10);
                write!(head, "Surrogate-Key: shop group-{group} item-{item}\r\n")?;
            }
            head.extend(b"\r\n");
            let sent = stream.write_vectored(&[IoSlice::new(head), IoSlice::new(object.body())])?;
            *left = &object.body()[sent.checked_sub(head.len()).ok_or(ErrorKind::WriteZero)?..];
        }
        while !left.is_empty() {
            *left = &left[stream.write(left)?..];
        }
        Ok(())
    }
}
