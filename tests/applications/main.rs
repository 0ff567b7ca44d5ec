//! Outside NDN libraries, unmodified, as producers and consumers with no other forwarder.

mod browser;
mod client;
mod cluster;
mod ndnts;
mod node;
mod object;
mod python_ndn;

const BINARY: &str = env!("CARGO_BIN_EXE_hashroute");
const SCRIPTS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/applications/scripts");
