//! The way from `put` to the file, and the reclaiming of space there.

mod compaction;
mod flush;
mod head;
mod output;
mod put;
pub(crate) mod queue;
mod repair;
mod space;
pub(crate) mod syncs;
pub(crate) mod writeback;
pub(crate) mod writer;

pub(crate) use flush::Scope;
pub(crate) use put::Put;
