//! The HTTP cache, as its clients, origins and operators meet it.

mod caching;
mod cluster;
mod large;
mod limits;
mod outside;
mod protocol;
mod support;
