//! The cache itself: what is stored, how it is fetched, and how it answers.

mod fetch;
pub(crate) mod fill;
pub(crate) mod flight;
pub(crate) mod lookup;
mod present;
mod pump;
pub(crate) mod reader;
pub(crate) mod record;
mod reread;
pub(crate) mod shelf;
pub(crate) mod storage;
pub(crate) mod tickets;
