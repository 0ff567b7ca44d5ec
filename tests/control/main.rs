//! The control plane: reloading, etcd, the admin API and what an operator sees.

mod admin;
mod change;
mod doctor;
mod drains;
mod etcd;
mod page;
mod seeing;

use serde_json::Value;
use testkit::{Admin, Cluster, has};

fn cluster(nodes: usize) -> Cluster {
    Cluster::new(env!("CARGO_BIN_EXE_hashroute"), nodes)
}

fn json(text: &str) -> Value {
    serde_json::from_str(text).unwrap_or_else(|error| panic!("{error}: {text}"))
}

fn status(admin: Admin) -> Value {
    json(&admin.get("/v1/status"))
}
