//! The cluster's one address for HTTP, in network namespaces.

mod carrying;
mod changes;
#[path = "../http/support/mod.rs"]
#[allow(dead_code, unused_imports, reason = "the tests of HTTP use the rest")]
mod http_support;
mod paths;
mod secret;
mod site;
mod steering;
mod web;
