//! What became of a packet at a router: the index of its counter.

/// What a router then does with the packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    /// Sent on its way.
    Sent,
    /// Handed to the network stack: not ours, or one for the slow path.
    Passed,
    /// Dropped.
    Dropped,
}

macro_rules! reasons {
    ($($(#[$doc:meta])* $variant:ident = $label:literal, $fate:ident;)*) => {
        /// Why a router did what it did with a packet.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[repr(u32)]
        pub enum Reason { $($(#[$doc])* $variant,)* }

        impl Reason {
            /// Every reason, in counter order.
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            /// The name in status output and metrics.
            pub fn label(self) -> &'static str {
                match self { $(Self::$variant => $label,)* }
            }

            /// What XDP does with such a packet.
            #[inline(always)]
            pub fn fate(self) -> Fate {
                match self { $(Self::$variant => Fate::$fate,)* }
            }
        }
    };
}

reasons! {
    /// A request sent to its node.
    Steered = "steered", Sent;
    /// A request answered from the cache in the kernel.
    HotHit = "hot_hit", Sent;
    /// A node's reply sent on to the client.
    Replied = "replied", Sent;
    /// For none of the router's addresses and ports, nor NDN on an Ethernet that it serves.
    OtherTraffic = "other_traffic", Passed;
    /// An IP fragment, or a packet with IP options or extension headers.
    IpFragment = "ip_fragment", Passed;
    /// One piece of an NDNLPv2 packet.
    LinkFragment = "link_fragment", Passed;
    /// A name or link header too long for XDP's loops, or a request in several buffers.
    OverBound = "over_bound", Passed;
    /// Bytes after the packet, which may be further datagrams that the stack will split off.
    TrailingBytes = "trailing_bytes", Passed;
    /// The steering header would take the packet past the MTU.
    NoRoom = "no_room", Passed;
    /// The frame cannot grow at its end, so a traffic-control program takes it on.
    NoTailroom = "no_tailroom", Passed;
    /// XDP cannot send it intact, so a traffic-control program takes it on.
    Deferred = "deferred", Passed;
    /// The way to the node is not resolved, or XDP cannot send on it.
    NoNextHop = "no_next_hop", Passed;
    /// No node is up.
    NoNode = "no_node", Passed;
    /// A request that came in on another interface than the router's own.
    OtherInterface = "other_interface", Passed;
    /// A datagram for the node on this machine, handed to its `AF_XDP` socket.
    AfXdp = "af_xdp", Sent;
    /// A member's message for the router's process.
    MemberMessage = "member_message", Passed;
    /// A client outside `allow`.
    NotAllowed = "not_allowed", Dropped;
    /// A steering header from an address that is no member's.
    NotAMember = "not_a_member", Dropped;
    /// Not valid UDP or NDN.
    Malformed = "malformed", Dropped;
    /// Data or a Nack from a client.
    NotARequest = "not_a_request", Dropped;
    /// An `LpPacket` with nothing in it.
    Idle = "idle", Dropped;
    /// The client's prefix is over `reply_rate`.
    RateLimited = "rate_limited", Dropped;
    /// The kernel refused to resize or send the packet.
    SendFailed = "send_failed", Dropped;
    /// A TCP segment, or word that one was too big, sent to its node.
    TcpSteered = "tcp_steered", Sent;
    /// One of a connection that the router's process carries.
    TcpCarried = "tcp_carried", Passed;
    /// One that the kernel cannot wrap or send, and has copied to the router's process.
    TcpSlowPath = "tcp_slow_path", Dropped;
    /// The first IP fragment of one.
    TcpFragment = "tcp_fragment", Dropped;
}
