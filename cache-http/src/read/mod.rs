//! Connections from clients and from other nodes, and the requests that are read from them.
//!
//! `fast_path` and `plain_hit` answer the plainest HTTP/1.1 requests from the store. All others, from
//! `http1` or `http2`, go through `service`.

mod activity;
mod buffers;
mod carried;
mod connection;
mod fast_path;
mod http1;
mod http2;
mod http2_targets;
pub(crate) mod listen;
mod member;
mod peer;
mod plain_hit;
mod proxy_protocol;
mod sending;
mod service;
mod sliced;
mod socket;
mod table;

pub(crate) use self::peer::Port;
