//! What nodes remember of hot URLs. A home measures the `heat` of its URLs, and orders the nodes that
//! copy one in a chain (`chains`). Those nodes list their `copies`, and say what they want in an `ask`.

pub(crate) mod ask;
pub(crate) mod chains;
pub(crate) mod copies;
pub(crate) mod heat;

/// How long a URL counts as copied after its home last confirmed a copy.
const COPIED_MS: u64 = 10_000;
