//! IP and UDP headers. Fields hold their bytes as they are sent, so numbers need `to_be`.

use bytemuck::{Pod, Zeroable};

use crate::checksum;

/// The protocol number of UDP.
pub const UDP: u8 = 17;
/// The next-header number of an IPv6 fragment header.
pub const IPV6_FRAGMENT: u8 = 44;
/// IPv4 with no options.
pub const IPV4_PLAIN: u8 = 0x45;
/// The IPv4 flag that forbids fragmenting.
pub const DONT_FRAGMENT: u16 = 0x4000;
/// The IPv4 flag of every fragment but the last.
pub const MORE_FRAGMENTS: u16 = 0x2000;
/// The MTU that every IPv6 path has. Nothing larger is safe to send where no socket would hear
/// "packet too big": from XDP, or from a node in a router's name.
pub const IPV6_MTU: usize = 1280;
/// The size of a UDP header.
pub const UDP_BYTES: usize = size_of::<Udp>();
const HOP_LIMIT: u8 = 64;

/// An IPv4 header with no options.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, packed)]
#[allow(missing_docs)]
pub struct Ipv4 {
    pub version_and_len: u8,
    pub service: u8,
    pub total_len: u16,
    pub id: u16,
    pub fragment: u16,
    pub ttl: u8,
    pub protocol: u8,
    pub checksum: u16,
    pub source: u32,
    pub destination: u32,
}

/// An IPv6 header.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, packed)]
#[allow(missing_docs)]
pub struct Ipv6 {
    pub version_and_flow: u32,
    pub payload_len: u16,
    pub next_header: u8,
    pub hop_limit: u8,
    pub source: Words,
    pub destination: Words,
}

/// A UDP header.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, packed)]
#[allow(missing_docs)]
pub struct Udp {
    pub source: u16,
    pub destination: u16,
    pub len: u16,
    pub checksum: u16,
}

/// A header and what follows it, so that one bounds check covers both.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, packed)]
pub struct Stack<First, Rest>(pub First, pub Rest);

/// The size of an IPv6 header, or else of an IPv4 one.
#[inline(always)]
pub const fn ip_bytes(v6: bool) -> usize {
    if v6 {
        size_of::<Ipv6>()
    } else {
        size_of::<Ipv4>()
    }
}

/// The bytes of IP and UDP header.
#[inline(always)]
pub const fn datagram_overhead(v6: bool) -> usize {
    ip_bytes(v6) + UDP_BYTES
}

/// An IPv6 or IPv4-mapped address as two words, which BPF moves faster than sixteen bytes.
pub type Words = [u64; 2];

/// The words of an address.
#[inline(always)]
pub fn words(address: [u8; 16]) -> Words {
    bytemuck::cast(address)
}

/// The same of an address of either version.
#[inline]
pub fn words_of(address: core::net::IpAddr) -> Words {
    words(crate::header::mapped(address))
}

/// Whether two addresses are equal. `==` on arrays would call `memcmp`.
#[inline(always)]
pub fn is_same(a: Words, b: Words) -> bool {
    a[0] == b[0] && a[1] == b[1]
}

/// The IPv4 address in mapped words.
#[inline(always)]
pub fn unmapped(address: Words) -> u32 {
    (u64::from_be(address[1]) as u32).to_be()
}

/// The mapped words of an IPv4 address.
#[inline(always)]
pub fn mapped(address: u32) -> Words {
    [
        0,
        (u64::from_le(u64::from(address.to_le()) << 32))
            | u64::from_ne_bytes([0, 0, 0xFF, 0xFF, 0, 0, 0, 0]),
    ]
}

/// The checksum's sum over an address. A mapped address sums as its IPv4 form does, since the
/// prefix is all zeros and ones.
#[inline(always)]
pub fn address_sum(address: Words) -> u64 {
    checksum::word(address[0]) + checksum::word(address[1])
}

/// The sum over the pseudo-header of a UDP datagram of `udp_len` bytes, its header included.
#[inline(always)]
pub fn pseudo_sum(source: Words, destination: Words, udp_len: u16) -> u64 {
    address_sum(source)
        + address_sum(destination)
        + checksum::number(UDP.into())
        + checksum::number(udp_len)
}

impl Ipv4 {
    /// The header for `payload_len` bytes of UDP. `fragment` is the flags and offset.
    #[inline(always)]
    pub fn new(
        source: Words,
        destination: Words,
        payload_len: u16,
        id: u16,
        fragment: u16,
    ) -> Self {
        let (source, destination) = (unmapped(source), unmapped(destination));
        let total_len = payload_len.wrapping_add(size_of::<Self>() as u16);
        let sum = checksum::number(u16::from_be_bytes([IPV4_PLAIN, 0]))
            + checksum::number(u16::from_be_bytes([HOP_LIMIT, UDP]))
            + checksum::number(total_len)
            + checksum::number(id)
            + checksum::number(fragment)
            + u64::from(source)
            + u64::from(destination);
        Self {
            version_and_len: IPV4_PLAIN,
            service: 0,
            total_len: total_len.to_be(),
            id: id.to_be(),
            fragment: fragment.to_be(),
            ttl: HOP_LIMIT,
            protocol: UDP,
            checksum: !checksum::fold(sum),
            source,
            destination,
        }
    }
}

impl Ipv6 {
    /// The header for `payload_len` bytes that start with `next_header`.
    #[inline(always)]
    pub fn new(source: Words, destination: Words, payload_len: u16, next_header: u8) -> Self {
        let version_and_flow = (6_u32 << 28).to_be();
        Self {
            version_and_flow,
            payload_len: payload_len.to_be(),
            next_header,
            hop_limit: HOP_LIMIT,
            source,
            destination,
        }
    }
}

impl Udp {
    /// The header of a datagram of `len` bytes whose payload sums to `payload_sum`. Each end is an
    /// address and a port as it is sent.
    #[inline(always)]
    pub fn new(from: (Words, u16), to: (Words, u16), len: u16, payload_sum: u64) -> Self {
        let own_sum = u64::from(from.1) + u64::from(to.1) + checksum::number(len);
        let checksum = checksum::udp_field(pseudo_sum(from.0, to.0, len) + own_sum + payload_sum);
        Self {
            source: from.1,
            destination: to.1,
            len: len.to_be(),
            checksum,
        }
    }

    /// This header after that of its IPv4 packet, and before `rest`. A narrower link may cut the
    /// packet up, since no socket would hear that link's complaint.
    #[inline(always)]
    pub fn in_ipv4<R>(self, [from, to]: [Words; 2], rest: R) -> Stack<Ipv4, Stack<Self, R>> {
        let ip = Ipv4::new(from, to, u16::from_be(self.len), self.checksum, 0);
        Stack(ip, Stack(self, rest))
    }

    /// The same in IPv6.
    #[inline(always)]
    pub fn in_ipv6<R>(self, [from, to]: [Words; 2], rest: R) -> Stack<Ipv6, Stack<Self, R>> {
        let ip = Ipv6::new(from, to, u16::from_be(self.len), UDP);
        Stack(ip, Stack(self, rest))
    }
}

/// Cuts a UDP datagram into IP packets of at most `mtu` bytes, giving `emit` each one's headers
/// and then its part of the payload. Senders that share `from` must use different values of `id`.
pub fn packets(
    from: core::net::SocketAddr,
    to: core::net::SocketAddr,
    payload: &[u8],
    mtu: usize,
    id: u32,
    mut emit: impl FnMut(&[u8], &[u8]),
) {
    const FRAGMENT_HEADER_BYTES: usize = 8;
    const LEAST_MTU: usize = 68;
    let [source, destination] = [from, to].map(|end| words_of(end.ip()));
    let udp_len = UDP_BYTES + payload.len();
    let udp = Udp::new(
        (source, from.port().to_be()),
        (destination, to.port().to_be()),
        udp_len as u16,
        checksum::bytes(payload),
    );
    let room = mtu.max(LEAST_MTU) - ip_bytes(from.is_ipv6());
    let whole = udp_len <= room;
    let step = if whole {
        udp_len
    } else {
        (room
            - if from.is_ipv4() {
                0
            } else {
                FRAGMENT_HEADER_BYTES
            })
            & !7
    };
    for offset in (0..udp_len).step_by(step) {
        let len = step.min(udp_len - offset);
        let more = u16::from(offset + len < udp_len);
        let mut headers = [0; size_of::<Ipv6>() + FRAGMENT_HEADER_BYTES + UDP_BYTES];
        let mut used = 0;
        let mut push = |bytes: &[u8]| {
            headers[used..used + bytes.len()].copy_from_slice(bytes);
            used += bytes.len();
        };
        if from.is_ipv4() {
            let fragment = (more * MORE_FRAGMENTS) | (offset / 8) as u16;
            push(bytemuck::bytes_of(&Ipv4::new(
                source,
                destination,
                len as u16,
                id as u16,
                fragment,
            )));
        } else if whole {
            push(bytemuck::bytes_of(&Ipv6::new(
                source,
                destination,
                len as u16,
                UDP,
            )));
        } else {
            push(bytemuck::bytes_of(&Ipv6::new(
                source,
                destination,
                (len + FRAGMENT_HEADER_BYTES) as u16,
                IPV6_FRAGMENT,
            )));
            push(&[UDP, 0]);
            push(&(offset as u16 | more).to_be_bytes());
            push(&id.to_be_bytes());
        }
        if offset == 0 {
            push(bytemuck::bytes_of(&udp));
        }
        emit(
            &headers[..used],
            &payload[offset.saturating_sub(UDP_BYTES)..offset + len - UDP_BYTES],
        );
    }
}
