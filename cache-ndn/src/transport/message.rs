//! Socket addresses and control messages in the kernel's layout.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6};

use router_common::Wire;

use super::inbox::{Arrival, Inbox};

/// Room for the longest train of datagrams. Only what is used is ever touched.
pub(super) const DATAGRAM_BYTES: usize = (1 << 16) + 64;
/// Room for a `sockaddr_in6`, rounded up so that what follows it stays aligned.
pub(super) const NAME_BYTES: usize = 32;
/// Room for a packet-info message and a segment size.
pub(super) const CONTROL_BYTES: usize = 64;
const WORD: usize = size_of::<usize>();
const CONTROL_HEAD_BYTES: usize = size_of::<libc::cmsghdr>();

/// The buffers that a `msghdr` points to beside its payload.
#[derive(Clone, Copy)]
#[repr(C, align(8))]
pub(super) struct MessageBuffers {
    pub(super) name: [u8; NAME_BYTES],
    pub(super) control: [u8; CONTROL_BYTES],
}

impl MessageBuffers {
    pub(super) const EMPTY: Self = Self {
        name: [0; NAME_BYTES],
        control: [0; CONTROL_BYTES],
    };

    /// A header that points into this and at `parts`. Neither may move while it is in use.
    pub(super) fn header(
        &mut self,
        name_len: usize,
        control_len: usize,
        parts: &mut [libc::iovec],
    ) -> libc::mmsghdr {
        let mut header = empty_header();
        header.msg_name = self.name.as_mut_ptr().cast();
        header.msg_namelen = name_len as _;
        header.msg_iov = parts.as_mut_ptr();
        header.msg_iovlen = parts.len() as _;
        if control_len > 0 {
            header.msg_control = self.control.as_mut_ptr().cast();
            header.msg_controllen = control_len as _;
        }
        libc::mmsghdr {
            msg_hdr: header,
            msg_len: 0,
        }
    }

    /// Writes the destination, and gives its length.
    pub(super) fn set_name(&mut self, to: SocketAddr) -> usize {
        let family = if to.is_ipv4() {
            libc::AF_INET
        } else {
            libc::AF_INET6
        } as libc::sa_family_t;
        self.name[..2].copy_from_slice(&family.to_ne_bytes());
        self.name[2..4].copy_from_slice(&to.port().to_be_bytes());
        match to {
            SocketAddr::V4(to) => {
                self.name[4..8].copy_from_slice(&to.ip().octets());
                size_of::<libc::sockaddr_in>()
            }
            SocketAddr::V6(to) => {
                self.name[8..24].copy_from_slice(&to.ip().octets());
                self.name[24..28].copy_from_slice(&to.scope_id().to_ne_bytes());
                size_of::<libc::sockaddr_in6>()
            }
        }
    }

    /// Writes the source address and the size to cut the payload into, and gives their length.
    pub(super) fn set_control(
        &mut self,
        source: Option<IpAddr>,
        segment_bytes: Option<u16>,
    ) -> usize {
        let mut used = 0;
        let mut push = |level: i32, kind: i32, data: &[&[u8]]| {
            let len = CONTROL_HEAD_BYTES + data.iter().map(|part| part.len()).sum::<usize>();
            let head: [&[u8]; 3] = [
                &len.to_ne_bytes(),
                &level.to_ne_bytes(),
                &kind.to_ne_bytes(),
            ];
            for part in head.iter().chain(data) {
                self.control[used..used + part.len()].copy_from_slice(part);
                used += part.len();
            }
            used = used.next_multiple_of(WORD);
        };
        match source {
            Some(IpAddr::V4(ip)) => push(
                libc::IPPROTO_IP,
                libc::IP_PKTINFO,
                &[&[0; 4], &ip.octets(), &[0; 4]],
            ),
            Some(IpAddr::V6(ip)) => push(
                libc::IPPROTO_IPV6,
                libc::IPV6_PKTINFO,
                &[&ip.octets(), &[0; 4]],
            ),
            None => {}
        }
        if let Some(size) = segment_bytes {
            push(libc::SOL_UDP, libc::UDP_SEGMENT, &[&size.to_ne_bytes()]);
        }
        used
    }
}

pub(super) fn empty_header() -> libc::msghdr {
    // SAFETY: a msghdr is integers and pointers, for which zero is valid.
    unsafe { std::mem::zeroed() }
}

/// Adds what the kernel wrote for one message of a socket.
#[inline]
pub(super) fn take(
    inbox: &mut Inbox,
    socket: usize,
    name: &[u8],
    mut control: &[u8],
    bytes: &[u8],
) {
    let (mut local, mut each_bytes) = (None, None);
    while let Some((head, rest)) = control.split_first_chunk::<CONTROL_HEAD_BYTES>() {
        let len = head
            .first_chunk()
            .map_or(0, |len| usize::from_ne_bytes(*len));
        let level = head[WORD..]
            .first_chunk()
            .map(|level| i32::from_ne_bytes(*level));
        // Our sockets ask for one kind of message at each level.
        match level {
            Some(libc::IPPROTO_IP) => local = rest.array::<4>(4).map(|&ip| ip.into()),
            Some(libc::IPPROTO_IPV6) => local = rest.array::<16>(0).map(|&ip| ip.into()),
            _ => each_bytes = rest.array(0).map(|&size| u32::from_ne_bytes(size) as usize),
        }
        control = control
            .get(len.max(CONTROL_HEAD_BYTES).next_multiple_of(WORD)..)
            .unwrap_or_default();
    }
    if let Some(from) = parse_name(name) {
        inbox.push(
            Arrival {
                socket,
                from,
                local,
            },
            bytes,
            each_bytes,
        );
    }
}

fn parse_name(name: &[u8]) -> Option<SocketAddr> {
    let (&[a, b, high, low], rest) = name.split_first_chunk()?;
    let port = u16::from_be_bytes([high, low]);
    if i32::from(u16::from_ne_bytes([a, b])) == libc::AF_INET {
        return Some((Ipv4Addr::from(*rest.first_chunk::<4>()?), port).into());
    }
    let (ip, scope) = rest.get(4..)?.split_first_chunk::<16>()?;
    Some(
        SocketAddrV6::new(
            Ipv6Addr::from(*ip),
            port,
            0,
            u32::from_ne_bytes(*scope.first_chunk()?),
        )
        .into(),
    )
}
