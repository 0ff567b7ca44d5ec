//! Responses in the store, and bodies on their way there. Only `writer` puts anything in.

pub(crate) mod arriving;
pub(crate) mod hot_files;
pub(crate) mod lock;
pub(crate) mod marks;
mod record;
mod storage;
mod writer;

pub(crate) use self::record::RawResponse;
pub(crate) use self::storage::{Search, Storage, StoredResponse};
pub(crate) use self::writer::StoreWriter;
