//! The origin, and the bare responder that nodes are measured beside.

use std::io::{IoSlice, IoSliceMut};
use std::net::UdpSocket;
use std::os::fd::AsRawFd;

use anyhow::Result;
use ndn::Interest;
use ndn::link::LpPacket;
use nix::sys::socket::{MsgFlags, MultiHeaders, SockaddrStorage, recvmmsg, sendmmsg};

use crate::catalogue::{self, NAME_BYTES};

const BATCH: usize = 64;
const REQUEST_BYTES: usize = 2048;

/// Gives a socket room for a whole window of large datagrams, past the usual limit if it may.
pub(crate) fn enlarge(socket: &UdpSocket) -> Result<()> {
    use nix::sys::socket::{setsockopt, sockopt};
    const BYTES: usize = 8 << 20;
    setsockopt(socket, sockopt::RcvBufForce, &BYTES)
        .or_else(|_| setsockopt(socket, sockopt::RcvBuf, &BYTES))?;
    Ok(setsockopt(socket, sockopt::SndBuf, &BYTES)?)
}

/// Makes the Data of each name that is asked for.
pub(crate) fn originate(socket: &UdpSocket) -> Result<()> {
    serve(socket, &[], |request, reply| {
        let data = || {
            catalogue::data(
                Interest::parse(LpPacket::parse(request).ok()?.payload)
                    .ok()?
                    .name,
            )
        };
        *reply = data().unwrap_or_default();
    })
}

/// Parses nothing and looks nothing up: it copies a request's index into a ready answer.
pub(crate) fn respond(socket: &UdpSocket, content_bytes: u16) -> Result<()> {
    let (answer, places) = catalogue::sample(content_bytes);
    serve(socket, &answer, |request, reply| {
        if let Some(index) = request.get(NAME_BYTES..NAME_BYTES + 4) {
            for at in places {
                reply[at..at + 4].copy_from_slice(index);
            }
        }
    })
}

fn serve(socket: &UdpSocket, blank: &[u8], answer: impl Fn(&[u8], &mut Vec<u8>)) -> Result<()> {
    enlarge(socket)?;
    let mut requests = vec![[0; REQUEST_BYTES]; BATCH];
    let mut replies = vec![blank.to_vec(); BATCH];
    let mut incoming = MultiHeaders::<SockaddrStorage>::preallocate(BATCH, None);
    let mut outgoing = MultiHeaders::preallocate(BATCH, None);
    let mut senders = Vec::with_capacity(BATCH);
    loop {
        let mut parts: Vec<_> = requests
            .iter_mut()
            .map(|request| [IoSliceMut::new(request)])
            .collect();
        let messages = recvmmsg(
            socket.as_raw_fd(),
            &mut incoming,
            &mut parts,
            MsgFlags::MSG_WAITFORONE,
            None,
        )?;
        senders.clear();
        for (message, reply) in messages.zip(&mut replies) {
            answer(message.iovs().next().unwrap_or_default(), reply);
            senders.push(message.address);
        }
        let parts: Vec<_> = replies[..senders.len()]
            .iter()
            .map(|reply| [IoSlice::new(reply)])
            .collect();
        // A client counts what it does not get.
        let _ = sendmmsg(
            socket.as_raw_fd(),
            &mut outgoing,
            &parts,
            &senders,
            [],
            MsgFlags::empty(),
        );
    }
}
