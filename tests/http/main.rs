//! The HTTP cache, as its clients, origins and operators meet it.

mod caching;
mod cluster;
mod invalidation;
mod large;
mod limits;
mod model;
mod outside;
mod protocol;
mod support;
