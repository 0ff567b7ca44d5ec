//! The NDN node and its tools, as processes on loopback.

mod abuse;
mod caching;
mod cluster;
mod forwarding;
mod link;
mod purge;
mod support;
mod tools;
mod trains;
