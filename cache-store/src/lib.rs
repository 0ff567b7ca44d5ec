//! The persistent content store: larger than memory, and whole after a crash.
//!
//! ```
//! use cache_store::{Lookup, Meta, Options, Store};
//!
//! # let folder = tempfile::tempdir()?;
//! let store = Store::open(folder.path(), Options { capacity: 1 << 20, ..Options::default() })?;
//! store.put(b"key", Meta::now(), b"value")?;
//! match store.get(b"key") {
//!     Lookup::Hit(entry) => assert_eq!(entry.as_ref(), b"value"),
//!     Lookup::Cold(read) => read.start(|entry| println!("from disk: {entry:?}")),
//!     Lookup::Miss => println!("ask the origin"),
//! }
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! `docs/store.md` describes the design, the format and the bounds.

mod clock;
mod entry;
mod error;
mod folder;
mod format;
mod index;
mod io;
mod meta;
mod open;
mod options;
mod read;
mod recovery;
mod scan;
mod slice;
mod state;
mod stats;
mod store;
mod write;

pub use cache_policy::PolicyKind;

pub use clock::now_ms;
pub use entry::Entry;
pub use error::{OpenError, Refused};
pub use folder::INVALIDATIONS_FILE;
pub use format::geometry::{MAX_CAPACITY, MIN_CAPACITY, charge};
pub use format::record::MAX_KEY_LEN;
pub use meta::Meta;
pub use options::Options;
pub use read::cold::ColdRead;
pub use read::lookup::{Lookup, PREFETCHED};
pub use stats::Stats;
pub use store::Store;
