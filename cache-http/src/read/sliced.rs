//! Sends a plain hit whose body is in slices.

use std::io;
use std::rc::Rc;
use std::sync::Arc;

use http::Version;

use super::buffers::{Stream, write_now, write_rest};
use super::peer::Peer;
use super::sending::Sending;
use crate::counters::Counter;
use crate::fetch::refill::BodySource;
use crate::lookup::hit_handler::HitHandler;
use crate::store::hot_files::{HotFile, Offer};

pub(super) struct SlicedHit {
    pub(super) head: Vec<u8>,
    pub(super) source: Rc<BodySource>,
}

impl SlicedHit {
    pub(super) async fn send(
        mut self,
        peer: &Rc<Peer>,
        stream: &mut impl Stream,
    ) -> io::Result<()> {
        let (session, status) = (
            self.source.session.clone(),
            self.source.response.meta.status,
        );
        let mut sending = Sending::new(peer, Some(session), Version::HTTP_11, status);
        if let Some(socket) = stream.unencrypted()
            && let Some(copy) = self.hot_file().await
        {
            peer.worker.count(Counter::ZeroCopy);
            return socket
                .send_file(&self.head, &copy.file, self.len(), &mut sending.bytes)
                .await;
        }
        let mut reader = self.reader();
        while let Some(piece) = sending.piece(reader.next()).await? {
            let rest = write_now(stream, &self.head, piece.as_ref())?;
            self.head.clear();
            drop(piece);
            write_rest(stream, &rest).await?;
        }
        Ok(())
    }

    fn len(&self) -> u64 {
        self.source.response.meta.len.unwrap_or(0)
    }

    fn reader(&self) -> HitHandler {
        HitHandler::new(self.source.clone(), 0..self.len(), None, true)
    }

    /// The body's copy in a file, if it has one or has just earned one.
    async fn hot_file(&self) -> Option<Arc<HotFile>> {
        let (files, id) = (
            &self.source.session.shared().hot_files,
            self.source.response.meta.slices.id,
        );
        match files.hit(id, self.len()) {
            Offer::Copy(copy) => Some(copy),
            Offer::Place(place) => {
                let (mut reader, mut whole) = (self.reader(), Vec::new());
                while let Some(piece) = reader.next().await.ok()? {
                    // What was fetched again for this client has not been admitted for others.
                    reader.is_admitted().then_some(())?;
                    whole.extend_from_slice(piece.as_ref());
                }
                files.copy_in(id, place, whole).await.ok()
            }
            Offer::Nothing => None,
        }
    }
}
