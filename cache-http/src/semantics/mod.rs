//! What RFC 9110, 9111 and their kin say about caching. Nothing here does I/O.

pub(crate) mod conditional;
pub(crate) mod date;
pub(crate) mod directives;
pub(crate) mod fields;
pub(crate) mod freshness;
pub(crate) mod headers;
pub(crate) mod range;
pub(crate) mod reference;
pub(crate) mod tags;
pub(crate) mod vary;
