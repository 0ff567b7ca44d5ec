//! What an operator is told of a loss.

use datapath::{Fault, Trouble};

pub(super) const DETOUR: &str = "its requests take the slow path";
pub(super) const THROUGH_ROUTER: &str = "it replies through the router";

pub(super) fn explain(fault: Fault, node: &str, remedy: &str) -> Trouble {
    let (cause, cure) = match fault {
        Fault::Requests => (
            format!("requests that the kernel steers do not reach {node}"),
            "look for a filter on the way, or a driver or offload that spoils what XDP sends",
        ),
        Fault::Replies => (
            format!("replies from {node} do not get through the router's kernel"),
            "look for a filter on the way, or a driver or offload that spoils what XDP sends",
        ),
        _ => (
            format!("replies that {node} sends from the router's address do not arrive"),
            "let that source address through the node's firewall and any anti-spoofing filter, or set reply = \"via-router\"",
        ),
    };
    Trouble {
        fault: Some(fault),
        cause: format!("{cause}, so {remedy}"),
        cure,
    }
}

/// A slower way would lose more if this is overload, so the router only tells of it.
pub(super) fn strain(node: &str) -> Trouble {
    Trouble {
        fault: None,
        cause: format!(
            "over a third of the many requests that the kernel steers to {node} do not arrive"
        ),
        cure: "add nodes if it is overloaded; if not, look for a port or queue that loses packets",
    }
}
