//! The syntax of HTTP/1.1 (RFC 9112), for both sides. Nothing here does I/O.
//!
//! A proxy must pass on what general libraries refuse or tidy up: unescaped targets, the letter
//! case of names, and interim responses. So only the parsing of heads is left to `httparse`.

pub(crate) mod framing;
pub(crate) mod head;
