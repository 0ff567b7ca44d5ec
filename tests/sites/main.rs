//! The recipes of docs/http-recipes.md, run as printed, with real clients.

mod checking;
mod cms;
mod games;
mod hls;
mod mirror;
mod origin;
mod recipe;
mod registry;
mod s3;
mod sigv4;
mod site;
#[allow(dead_code, reason = "these tests need only the origin's side")]
#[path = "../http/support/wire.rs"]
mod wire;

const BINARY: &str = env!("CARGO_BIN_EXE_hashroute");
