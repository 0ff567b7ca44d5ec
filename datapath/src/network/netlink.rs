//! Requests to the kernel over netlink.

use std::io;

use netlink_packet_core::{
    ErrorMessage, NLM_F_DUMP, NLM_F_REQUEST, NetlinkDeserializable, NetlinkHeader, NetlinkMessage,
    NetlinkPayload, NetlinkSerializable, NlasIterator,
};
use netlink_sys::{Socket, SocketAddr};

const HEADER_BYTES: usize = 16;
const NLMSGERR_ATTR_MSG: u16 = 1;

pub(super) struct Netlink(Socket);

impl Netlink {
    pub(super) fn open(protocol: isize) -> io::Result<Self> {
        let mut socket = Socket::new(protocol)?;
        socket.bind_auto()?;
        socket.connect(&SocketAddr::new(0, 0))?;
        // A refusal then has the kernel's reason in place of a copy of the request.
        socket.set_cap_ack(true)?;
        socket.set_ext_ack(true)?;
        Ok(Self(socket))
    }

    /// The answer, or `None` for a bare acknowledgement.
    pub(super) fn ask<T>(&self, request: T, flags: u16) -> io::Result<Option<T>>
    where
        T: NetlinkSerializable + NetlinkDeserializable,
    {
        self.send(request, flags)?;
        let (answer, _) = self.0.recv_from_full()?;
        match NetlinkMessage::<T>::deserialize(&answer)
            .map_err(io::Error::other)?
            .payload
        {
            NetlinkPayload::InnerMessage(answer) => Ok(Some(answer)),
            NetlinkPayload::Error(error) if error.code.is_some() => Err(explained(&error)),
            _ => Ok(None),
        }
    }

    /// All that matches the request, less what cannot be read.
    pub(super) fn list<T>(&self, request: T) -> io::Result<Vec<T>>
    where
        T: NetlinkSerializable + NetlinkDeserializable,
    {
        self.send(request, NLM_F_DUMP)?;
        let mut found = Vec::new();
        loop {
            let (answers, _) = self.0.recv_from_full()?;
            let mut rest = &answers[..];
            while let Some(&len) = rest.first_chunk() {
                let len = (u32::from_ne_bytes(len) as usize).max(HEADER_BYTES);
                match NetlinkMessage::<T>::deserialize(rest).map(|answer| answer.payload) {
                    Ok(NetlinkPayload::InnerMessage(answer)) => found.push(answer),
                    Ok(NetlinkPayload::Done(_)) => return Ok(found),
                    Ok(NetlinkPayload::Error(error)) => return Err(explained(&error)),
                    _ => {}
                }
                rest = rest.get(len.next_multiple_of(4)..).unwrap_or_default();
            }
        }
    }

    fn send<T: NetlinkSerializable>(&self, request: T, flags: u16) -> io::Result<()> {
        let mut header = NetlinkHeader::default();
        header.flags = NLM_F_REQUEST | flags;
        let mut message = NetlinkMessage::new(header, NetlinkPayload::InnerMessage(request));
        message.finalize();
        let mut bytes = vec![0; message.buffer_len()];
        message.serialize(&mut bytes);
        self.0.send(&bytes, 0).map(drop)
    }
}

/// The error in the kernel's own words, if it gave any.
fn explained(error: &ErrorMessage) -> io::Error {
    let attributes = NlasIterator::new(error.header.get(HEADER_BYTES..).unwrap_or_default());
    let mut attributes = attributes.map_while(Result::ok);
    match attributes.find(|attribute| attribute.kind() == NLMSGERR_ATTR_MSG) {
        Some(words) => {
            let words = String::from_utf8_lossy(words.value());
            io::Error::new(error.to_io().kind(), words.trim_end_matches('\0'))
        }
        None => error.to_io(),
    }
}
