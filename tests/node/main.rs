//! The NDN node and its tools, as processes on loopback.

mod abuse;
mod application;
mod caching;
mod cluster;
mod congestion;
mod forwarding;
mod link;
mod locality;
mod management;
mod prefixes;
mod producers;
mod purge;
mod scope;
mod streams;
mod support;
mod tools;
mod trains;
