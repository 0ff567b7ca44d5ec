//! Members that prove themselves with a secret, among hosts that have none.

mod capture;
mod eavesdropping;
mod forgery;
#[allow(dead_code, reason = "the HTTP tests use the rest")]
#[path = "../http/support/origin.rs"]
mod http_origin;
mod operating;
mod rig;
mod rotation;
#[allow(dead_code, reason = "the HTTP tests use the rest")]
#[path = "../http/support/wire.rs"]
mod wire;

use wire::Message;
