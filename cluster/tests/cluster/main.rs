//! The cluster file, the tables built from it, and health.

mod file;
mod health;
mod one_address;
mod tables;

use std::net::SocketAddr;
use std::sync::Arc;

use cluster::{Config, Node, Size};

/// Nodes `n0` and on, with the changes that `edit` makes.
fn nodes(count: u16, edit: impl FnOnce(&mut Config)) -> Arc<Config> {
    let mut config = Config::new(Vec::new());
    let node = |index| {
        let listen = SocketAddr::from(([127, 0, 0, 1], 1 + index));
        Node::new(&format!("n{index}"), listen, "store".into(), Size(1 << 20))
    };
    config.nodes = (0..count).map(node).collect();
    edit(&mut config);
    Arc::new(config)
}
