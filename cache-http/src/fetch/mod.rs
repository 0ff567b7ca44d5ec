//! Gets from upstream what the store cannot give, and offers it to `admit`.

mod body;
pub(crate) mod copy;
pub(crate) mod history;
pub(crate) mod invalidate;
mod member;
pub(crate) mod miss;
pub(crate) mod pass;
pub(crate) mod refill;
pub(crate) mod resume;
mod send;
