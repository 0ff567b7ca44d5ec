//! What the tunnel counts.

cache_node::counters! {
    "An event in the tunnel. The labels of refusals start with `dropped_`.";
    /// The connections that it knows another node to own.
    forwarded_connections;
    /// Segments that came to the node's UDP socket, and were sent on to its kernel.
    SlowPath = "slow_path",
    /// Searches for a connection's owner.
    Searches = "searches",
    /// Segments sent on to their owners.
    Forwarded = "forwarded",
    /// Connections that no node owns, and that were reset.
    Reset = "reset",
    /// Segments for which no search could be started.
    Overloaded = "dropped_overloaded",
    /// Segments that the kernel had to take, and did not.
    Undeliverable = "dropped_undeliverable",
}
