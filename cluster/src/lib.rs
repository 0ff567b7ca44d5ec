//! The cluster file, its validation, the tables built from it, and members' health.

mod admin;
mod buckets;
mod error;
mod file;
mod health;
mod http;
mod http_origins;
mod members;
mod one_address;
mod pins;
mod read;
mod routes;
mod rules;
mod rules_file;
mod shorthand;
mod tags;
mod tuning;
mod url;
mod validate;
mod values;
mod view;

pub use admin::{AdminAddress, AdminSettings};
pub use buckets::Buckets;
pub use error::ConfigError;
pub use file::{Config, Group, HealthSettings, Node, Origin, ReplyMode, Router, XdpMode};
pub use health::{HealthWatch, ProbeAnswers};
pub use http::{Certificate, HttpSettings};
pub use http_origins::{OriginRoute, OriginTable};
pub use members::{Members, Networks, Sender, canonical};
pub use pins::Pins;
pub use read::{MAX_FILE_BYTES, text_of};
pub use routes::{Handover, Routes};
pub use rules::{
    FieldEdits, KeyPurge, Keys, Rule, RuleMatcher, RuleSet, RuleSettings, is_about_one_request,
};
pub use shorthand::List;
pub use tags::{tags_in, tags_to_purge};
pub use tuning::Tuning;
pub use url::{BadUrl, HttpUrl};
pub use values::{OriginUrl, Size, TimeSpan, network, steering_hash};
pub use view::NodeView;

/// A node's place among the file's `[[node]]` tables.
pub type NodeId = u16;

/// How long a router's kernel may answer a hot name, from when the peek that fetched it was sent.
/// So this long after the nodes were purged, a router that the purge missed has no copy either.
pub const HOT_NAME_LEASE: std::time::Duration = std::time::Duration::from_millis(2500);
