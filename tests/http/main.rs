//! The HTTP cache, as its clients, origins and operators meet it.

mod caching;
mod cluster;
mod differential;
mod hot;
mod invalidation;
mod large;
mod limits;
mod model;
mod origins;
mod outside;
mod protocol;
mod released;
mod rules;
mod sharing;
mod support;
mod syntax;
