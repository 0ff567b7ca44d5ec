//! What an operator touches while a cluster runs: reloading, etcd, the admin API, metrics, the
//! status page and logs. No request passes through here.
//!
//! A router or node implements [`Member`], and [`Process`] runs it. Commands reach the whole
//! cluster through a [`Fleet`].

mod admin;
mod drain_log;
mod drains;
mod etcd;
mod explanation;
mod fleet;
mod follow;
mod gossip;
mod location;
mod logging;
mod member;
mod metrics;
mod outcome;
mod overview;
mod page;
mod process;
mod reload;
mod revision;
mod running;
mod saved;
mod secret_file;
mod secret_mismatch;
mod source;
mod status;

pub use admin::{Contact, PurgeRequest, Role};
pub use etcd::{Etcd, Published};
pub use fleet::Fleet;
pub use location::Location;
pub use logging::{error_prefix, start_logging};
pub use member::{Demand, Member, Purge, Report, Target, Totals, Trouble};
pub use metrics::Metrics;
pub use outcome::{Failure, Outcome};
pub use overview::{Overview, Row, State, percent};
pub use process::Process;
pub use reload::reload;
pub use secret_file::SecretStatus;
pub use source::Source;
pub use status::Status;
