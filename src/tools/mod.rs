//! The commands that need no running cluster of their own.

pub(crate) mod check;
mod draft;
pub(crate) mod get;
pub(crate) mod publish;
pub(crate) mod which;
