//! The open connections, by their numbers.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use parking_lot::RwLock;

use super::connection::{Connection, StreamFace};
use crate::request::FaceId;

/// Origins and nodes have the numbers below it.
pub(crate) const FIRST_FACE_ID: FaceId = 10_000;

#[derive(Default)]
pub(crate) struct FaceTable {
    open: RwLock<BTreeMap<FaceId, Arc<Connection>>>,
    opened: AtomicU64,
    queued_bytes: Arc<AtomicUsize>,
}

impl FaceTable {
    pub(crate) fn open(&self, is_local: bool, uris: [String; 2]) -> Arc<Connection> {
        let id = FIRST_FACE_ID + self.opened.fetch_add(1, Relaxed);
        let face = StreamFace { id, is_local };
        let connection = Arc::new(Connection::new(face, uris, self.queued_bytes.clone()));
        self.open.write().insert(id, connection.clone());
        connection
    }

    pub(crate) fn close(&self, id: FaceId) {
        self.open.write().remove(&id);
    }

    pub(crate) fn get(&self, id: FaceId) -> Option<Arc<Connection>> {
        self.open.read().get(&id).cloned()
    }

    pub(crate) fn all(&self) -> Vec<Arc<Connection>> {
        self.open.read().values().cloned().collect()
    }
}
