//! The layout of the BPF maps. A process only ever writes the maps of the program that it embeds,
//! so these layouts need no version.

use bytemuck::{Pod, Zeroable};

use crate::ip::Words;
use crate::ndn_ethernet::Vlans;
use crate::ranges::Ranges;
use crate::reason::Reason;
use crate::table::{MAX_NODES, PackedBuckets};

/// The longest name that the cache in the kernel holds.
pub const MAX_HOT_NAME_BYTES: usize = 256;
/// The largest Data that the cache in the kernel holds: one 1500-byte IPv4 packet.
pub const MAX_HOT_DATA_BYTES: usize = 1472;
/// The value in the hot index for a name to spread over all nodes.
pub const HOT_SPREAD: u16 = u16::MAX - 1;
/// One request in this many is sampled.
pub const SAMPLE_ONE_IN: u64 = 16;

/// The most interfaces under a bond that a router knows for its own.
pub const MAX_PORTS: usize = 16;
/// The most receive queues that a node has `AF_XDP` sockets on.
pub const MAX_QUEUES: u32 = 256;
/// What a frame of such a socket holds: 2 KiB, less the kernel's headroom.
pub const MAX_XSK_FRAME_BYTES: usize = 1792;
/// The longest IP packet that a wire carries.
pub const MAX_JUMBO_BYTES: usize = 9216;
/// The index of loopback, in every network namespace.
pub const LOOPBACK: u32 = 1;

/// The first that may send a packet. Each is slower than the one before, and relies on less.
pub mod sender {
    /// The XDP program.
    pub const XDP: u16 = 0;
    /// The traffic-control program, which hands packets to the network stack's own way out.
    pub const TC: u16 = 1;
    /// The router's process.
    pub const PROCESS: u16 = 2;
}

/// What is fixed when a program is loaded, so that the verifier cuts out what is not used.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Settings {
    /// The cluster's hash seed.
    pub seed: u64,
    /// The time that one reply takes from a prefix's allowance, or 0 for no limit.
    pub reply_interval_ns: u64,
    /// The address that clients use, IPv4-mapped if need be.
    pub ip: Words,
    /// The address that members know the router by, which may be the same. In a node's tunnel, the
    /// node's, and `port` too.
    pub member_ip: Words,
    /// The address of the node on this machine that has `AF_XDP` sockets.
    pub xsk_ip: Words,
    /// The interface that clients reach.
    pub ifindex: u32,
    /// The interface of those sockets.
    pub xsk_ifindex: u32,
    /// Lines of the pin map that belong to each of the two tables.
    pub pin_lines: u32,
    /// Lines of the hot index, or 0 for no cache in the kernel.
    pub hot_lines: u32,
    /// The router's port, as it is sent.
    pub port: u16,
    /// The port of `member_ip`, as it is sent, or 0 if members use the clients' address.
    pub member_port: u16,
    /// The port of `xsk_ip`, as it is sent, or 0 if there is no such node.
    pub xsk_port: u16,
    /// 1 if the cluster runs on IPv6.
    pub ipv6: u16,
    /// 1 if the router serves NDN on plain Ethernet.
    pub ndn_ethernet: u64,
    /// The router's `http`.
    pub http: Service,
    /// The router's `https`.
    pub https: Service,
}

/// An address whose TCP connections are steered, or zeros.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Service {
    /// IPv4-mapped if need be.
    pub ip: Words,
    /// As it is sent, in the low 16 bits.
    pub port: u64,
}

/// How to reach a node, or the clients.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C, align(16))]
pub struct Hop {
    /// The node's address, IPv4-mapped if need be.
    pub ip: Words,
    /// The next hop's MAC address, then the interface's own.
    pub macs: [u8; 12],
    /// The interface to send on, or 0 if XDP cannot.
    pub ifindex: u32,
    /// The route's MTU.
    pub mtu: u32,
    /// The node's port, as it is sent.
    pub port: u16,
    /// The VLAN to tag with, as it is sent, or 0.
    pub vlan: u16,
    /// The interface that the traffic-control program sends on, or 0 if it cannot. [`LOOPBACK`]
    /// leads to a node on this machine.
    pub tc_ifindex: u32,
    /// 1 for the node of [`Settings::xsk_ip`].
    pub has_xsk: u16,
    /// 1 if the kernel may send it TCP segments. The router's process carries its connections if not.
    pub takes_segments: u16,
}

/// All that steering reads, for one revision of the cluster.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Table {
    /// Lines of the pin map in use.
    pub pin_lines: u32,
    /// The MTU of the interface that clients reach.
    pub client_mtu: u32,
    /// That interface's MAC address.
    pub client_side_mac: [u8; 6],
    /// Who sends to clients: one of [`sender`].
    pub client_sender: u16,
    /// 1 while that process may have connections of its own, which are then looked for first.
    pub is_carrying: u64,
    /// Keeps the hops aligned.
    pub padding: u64,
    /// If that interface is a bond, those under it, where native XDP meets its packets. Then zeros.
    pub ports: [u32; MAX_PORTS],
    /// The clients.
    pub allow: Ranges,
    /// The members.
    pub members: Ranges,
    /// The next hop of each node.
    pub hops: [Hop; MAX_NODES],
    /// The node of each bucket.
    pub buckets: PackedBuckets,
    /// The VLANs on which the kernel serves plain Ethernet, with 0 for frames that have no tag.
    pub vlans: Vlans,
}

/// Two tables, so that one is rewritten while XDP reads the other.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Tables {
    /// Which table is live. One store to this switches all of it.
    pub live: u64,
    /// Always 0, which the verifier cannot know. Adding it to an offset merges the verifier's paths.
    pub zero: u64,
    /// The tables.
    pub tables: [Table; 2],
}

/// One CPU's counters.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Counters {
    /// The state of the generator that picks samples.
    pub random: u64,
    /// Packets by [`Reason`].
    pub by_reason: [u64; Reason::ALL.len()],
    /// Requests by table and node.
    pub by_node: [[u64; MAX_NODES]; 2],
    /// TCP segments likewise. These wrap, since a CPU's value holds at most 32 KiB.
    pub segments_by_node: [[u32; MAX_NODES]; 2],
}

/// One Data packet in the kernel's cache. It is never changed while the index names it.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct HotEntry {
    /// When it goes stale, on `CLOCK_BOOTTIME`.
    pub fresh_until_ns: u64,
    /// The length of `name`.
    pub name_len: u16,
    /// The length of `data`.
    pub data_len: u16,
    /// The Internet checksum's sum over `data`.
    pub data_sum: u32,
    /// The name's components.
    pub name: [u8; MAX_HOT_NAME_BYTES],
    /// The Data packet.
    pub data: [u8; MAX_HOT_DATA_BYTES],
}

/// A sampled request.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Sample {
    /// The name's hash.
    pub hash: u64,
    /// The length of `name`, or 0 if it is too long to be held.
    pub name_len: u64,
    /// The name's components.
    pub name: [u8; MAX_HOT_NAME_BYTES],
}
