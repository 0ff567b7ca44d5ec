//! The HTTP cache of a node. `docs/http.md` describes what it does.
//!
//! A request goes one way, and each step knows only the steps after it:
//!
//! ```text
//! read ─▶ rules, key ─▶ lookup ─▶ decide ─▶ fetch ─▶ admit ─▶ store
//!                                    └──────────────────────▶ respond
//! ```
//!
//! `decide`, `admit` and `respond` are pure. `semantics` has the rules of the RFCs, `http1` their
//! syntax, and `upstream` the connections that `fetch` uses. `hot` has the tables of URLs that other
//! nodes than their homes serve. Each thread has a `worker`.

mod access_log;
mod admit;
mod audience;
mod counters;
mod decide;
mod fetch;
mod forwarding;
mod hot;
mod http1;
mod key;
mod lookup;
mod meta;
mod proxied;
mod purge;
mod read;
mod request;
mod respond;
mod response;
mod rules;
mod semantics;
mod server;
mod session;
mod setup;
mod shared;
mod store;
mod tls;
mod upload;
mod upstream;
mod worker;

pub use counters::Counter;
pub use purge::{tag_orders, url_orders};
pub use server::{Server, Stats};
