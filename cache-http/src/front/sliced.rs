//! Sends a plain hit whose body is in slices.

use std::io;
use std::rc::Rc;
use std::sync::Arc;

use http::Version;

use super::Peer;
use super::buffers::{Stream, write_now, write_rest};
use super::outgoing::Receipt;
use super::socket::Mark;
use crate::Counter;
use crate::cache::reader::{Reader, Source};
use crate::cache::shelf::{Offer, Shelved};

pub(super) struct SlicedHit {
    pub(super) head: Vec<u8>,
    pub(super) source: Rc<Source>,
}

impl SlicedHit {
    pub(super) async fn send(
        mut self,
        peer: &Rc<Peer>,
        stream: &mut impl Stream,
    ) -> io::Result<()> {
        let (ask, status) = (self.source.ask.clone(), self.source.stored.facts.status);
        let mut receipt = Receipt::new(peer, Some(ask), Version::HTTP_11, status);
        if let Some(socket) = stream.unencrypted()
            && let Some(copy) = self.shelved().await
        {
            peer.worker.count(Counter::ZeroCopy);
            return socket
                .send_file(&self.head, &copy.file, self.len(), &mut receipt.bytes)
                .await;
        }
        let mut reader = self.reader();
        loop {
            let waiting = Mark::waiting(&peer.activity);
            let piece = reader.next().await;
            let Some(piece) = piece.inspect_err(|_| peer.worker.count(Counter::Aborted))? else {
                return Ok(());
            };
            let rest = write_now(stream, &self.head, piece.as_ref())?;
            receipt.bytes += piece.as_ref().len() as u64;
            self.head.clear();
            drop((piece, waiting));
            write_rest(stream, &rest).await?;
        }
    }

    fn len(&self) -> u64 {
        self.source.stored.facts.len.unwrap_or(0)
    }

    fn reader(&self) -> Reader {
        Reader::new(self.source.clone(), 0..self.len(), None)
    }

    /// The body's copy on the shelf, if it has one or has just earned one.
    async fn shelved(&self) -> Option<Arc<Shelved>> {
        let (shelf, id) = (
            &self.source.ask.shared().shelf,
            self.source.stored.facts.slices.id,
        );
        match shelf.hit(id, self.len()) {
            Offer::Copy(copy) => Some(copy),
            Offer::Place(place) => shelf.stock(id, place, self.reader()).await.ok(),
            Offer::Nothing => None,
        }
    }
}
