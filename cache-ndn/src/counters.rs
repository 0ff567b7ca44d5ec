//! What each NDN shard counts.

use ndn::{Malformed, ReassemblyError};

cache_node::counters! {
    "An event on the NDN path. The labels of drops and refusals start with `dropped_`.";
    /// Requests that wait for an answer now.
    waiting;
    /// Valid Interests from clients, steered or direct.
    Requests = "requests",
    /// Valid Interests from other nodes.
    MemberRequests = "member_requests",
    /// Requests answered from the store.
    Hits = "hits",
    /// The bytes of those answers.
    HitBytes = "hit_bytes",
    /// Requests that the store could not answer.
    Misses = "misses",
    /// Requests that joined a fetch under way.
    Aggregated = "aggregated",
    /// Interests sent to an origin or a producer, repeats included.
    OriginFetches = "origin_fetches",
    /// The bytes of Data from origins.
    OriginBytes = "origin_bytes",
    /// Fetches that went on to another origin.
    OriginFailovers = "origin_failovers",
    /// Requests sent to another node.
    MemberFetches = "member_fetches",
    /// Data that a previous home handed over.
    HandedOver = "handed_over",
    /// Copies and demotions sent.
    Transfers = "transfers",
    /// Datagrams that came in through `AF_XDP`.
    AfXdpReceived = "af_xdp_received",
    /// Replies that left through it.
    AfXdpSent = "af_xdp_sent",
    /// Searches of the other nodes' stores for Data under a prefix.
    Searches = "prefix_searches",
    /// Data that this node has marked, since its own queue was long.
    CongestionMarks = "congestion_marks",
    /// Data sent to clients and members.
    DataSent = "data_sent",
    /// Fetches that brought Data.
    DataReceived = "data_received",
    /// Nacks from upstreams.
    NacksReceived = "nacks_received",
    /// Nacks sent.
    Nacks = "nacks",
    /// Fetches that nobody answered in time.
    Expired = "expired",
    /// Not valid NDN, or not a valid member's message.
    Malformed = "dropped_malformed",
    /// From a client outside `allow`.
    NotAllowed = "dropped_not_allowed",
    /// A steering header from an address that is no member's.
    NotAMember = "dropped_not_a_member",
    /// Data or a Nack that nothing was waiting for.
    Unsolicited = "dropped_unsolicited",
    /// An `LpPacket` with nothing in it.
    Idle = "dropped_idle",
    /// A link fragment that no valid packet has.
    BadFragment = "dropped_bad_fragment",
    /// A `/localhost` name.
    Localhost = "dropped_localhost",
    /// A parameters digest that is wrong, missing or has no parameters.
    ParametersDigest = "dropped_parameters_digest",
    /// A `HopLimit` that has run out.
    HopLimit = "dropped_hop_limit",
    /// A Nonce that has come round again.
    Duplicate = "dropped_duplicate_nonce",
    /// A name under no prefix that its scope lets it reach.
    NoRoute = "dropped_no_route",
    /// The PIT was full.
    PendingFull = "dropped_pending_full",
    /// Another shard's queue was full.
    QueueFull = "dropped_queue_full",
    /// A search by prefix, past the shard's allowance.
    SearchLimit = "dropped_search_limit",
    /// A packet for a connection that has too much unread.
    SendQueueFull = "dropped_send_queue_full",
    /// A packet for a connection that has closed.
    FaceClosed = "dropped_face_closed",
    /// A connection past the bound on them.
    TooManyFaces = "dropped_too_many_faces",
    /// A management command that was answered with an error.
    CommandRefused = "dropped_command_refused",
    /// The kernel refused to send.
    SendFailed = "dropped_send_failed",
}

/// The counter of the reason, if a packet was dropped.
pub(crate) type Outcome<T = ()> = Result<T, Counter>;

impl From<Malformed> for Counter {
    fn from(_: Malformed) -> Self {
        Self::Malformed
    }
}

impl From<ReassemblyError> for Counter {
    fn from(_: ReassemblyError) -> Self {
        Self::BadFragment
    }
}
