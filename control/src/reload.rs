//! Asking a member to reload and hearing how that went, which a signal cannot tell.
//!
//! It is an abstract socket named after the process, so it works whatever is wrong with the file.

use std::io::{self, Read, Write};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::sync::mpsc::SyncSender;

use anyhow::{Context, Result, bail, ensure};
use nix::sys::socket::{getsockopt, sockopt::PeerCredentials};

const APPLIED: &str = "applied";
const MAX_ANSWER_BYTES: u64 = 64 << 10;

/// A wish for a reload, and whoever waits to hear of it.
#[derive(Default)]
pub(crate) struct Request(Option<UnixStream>);

impl Request {
    pub(crate) fn answer(self, outcome: Result<()>) {
        let text = outcome.map_or_else(|error| format!("{error:#}"), |()| APPLIED.to_owned());
        // One that has stopped waiting needs no answer.
        let _ = self.0.map(|mut stream| stream.write_all(text.as_bytes()));
    }
}

fn address(process: u32) -> io::Result<SocketAddr> {
    SocketAddr::from_abstract_name(format!("hashroute/reload/{process}"))
}

pub(crate) fn listen() -> io::Result<UnixListener> {
    UnixListener::bind_addr(&address(std::process::id())?)
}

/// Passes on the requests of those who could send this process a signal. Never returns.
pub(crate) fn serve(listener: &UnixListener, requests: &SyncSender<Request>) {
    let own = nix::unistd::geteuid().as_raw();
    for stream in listener.incoming().flatten() {
        if getsockopt(&stream, PeerCredentials).is_ok_and(|peer| [0, own].contains(&peer.uid())) {
            let _ = requests.send(Request(Some(stream)));
        }
    }
}

/// Has the member with this process id read its cluster file again. Fails if it refuses the file.
pub fn reload(process: u32) -> Result<()> {
    let stream = UnixStream::connect_addr(&address(process)?)
        .with_context(|| format!("no router or node is process {process}"))?;
    let peer = getsockopt(&stream, PeerCredentials)?;
    ensure!(
        peer.pid() as u32 == process,
        "another process answers for {process}"
    );
    let mut answer = String::new();
    // A refusal of the asker shows as a connection that is closed.
    let _ = stream.take(MAX_ANSWER_BYTES).read_to_string(&mut answer);
    match answer.as_str() {
        APPLIED => Ok(()),
        "" => bail!("process {process} gave no answer; ask as root, or as its user"),
        cause => bail!("the cluster file is refused, and the old one stays in force: {cause}"),
    }
}
