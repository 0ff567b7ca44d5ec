//! Moves a body from upstream into its fill and into the store.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Buf, Bytes};
use http_body_util::BodyExt;

use super::fill::{Fill, Pace};
use super::flight::Lead;
use super::record::{Facts, Stored};
use super::tickets::Ticket;
use crate::ask::Ask;
use crate::body::Body;

/// How long a reader that could fetch for itself may hold up faster ones.
const BRIEF_PATIENCE: Duration = Duration::from_secs(1);
/// With no more than this to come, a fetch outlives its clients even if it could be resumed.
const NEARLY_DONE_BYTES: u64 = 1 << 20;

/// The writing end of a fill. Dropping it tells the readers that the rest will not come.
pub(crate) struct Pump {
    ask: Rc<Ask>,
    fill: Arc<Fill>,
    facts: Facts,
    /// The key of the response's record.
    key: Vec<u8>,
    ticket: Rc<Ticket>,
    /// How much more may be stored.
    budget: u64,
    /// The record, if it may be stored only with the whole body.
    pub(crate) record: Option<Stored>,
    /// Kept for as long as a newcomer could still read from the start.
    pub(crate) lead: Option<Lead>,
}

impl Pump {
    /// A pump that stores slices if there is a `key` for their record.
    pub(crate) fn new(
        ask: Rc<Ask>,
        fill: Arc<Fill>,
        facts: Facts,
        key: Option<Vec<u8>>,
        ticket: Rc<Ticket>,
    ) -> Self {
        let capacity = ask.storage().capacity;
        // One long object must not push out everything else.
        let budget = match facts.len {
            _ if key.is_none() => 0,
            Some(len) if len > capacity / 2 => u64::from(facts.is_resumable) * capacity / 16,
            _ => capacity / 2,
        };
        Self {
            ask,
            fill,
            facts,
            key: key.unwrap_or_default(),
            ticket,
            budget,
            record: None,
            lead: None,
        }
    }

    pub(crate) fn is_storing(&self) -> bool {
        self.budget > 0
    }

    /// Reads `body` to its end, leaving out its first `skip` bytes.
    pub(crate) async fn run(mut self, body: Body, skip: u64) {
        let mut at = self.fill.asked.start;
        let is_whole = self.copy(body, skip, &mut at).await.is_some();
        if !is_whole {
            self.give_up_storing(at);
        }
        self.fill.end(is_whole);
    }

    async fn copy(&mut self, mut body: Body, mut skip: u64, at: &mut u64) -> Option<()> {
        let (end, slice_len) = (self.fill.asked.end, self.facts.slices.len);
        let pace = self.pace();
        while *at < end {
            let outlives_clients =
                self.budget > 0 && (!self.facts.is_resumable || end - *at <= NEARLY_DONE_BYTES);
            if !self.fill.wait_for_readers(&pace).await && !outlives_clients {
                return None;
            }
            let Some(mut bytes) = next_data(&mut body).await? else {
                (end == u64::MAX).then_some(())?;
                break;
            };
            let skipped = skip.min(bytes.len() as u64);
            bytes.advance(skipped as usize);
            skip -= skipped;
            bytes.truncate((end - *at).min(bytes.len() as u64) as usize);
            while !bytes.is_empty() {
                // Sealed only when more follows, so that a body of one slice joins its record.
                if at.is_multiple_of(slice_len) && *at > self.fill.asked.start {
                    self.seal(false).await;
                }
                let piece = bytes.split_to(bytes.len().min((slice_len - *at % slice_len) as usize));
                self.fill.append(&piece);
                *at += piece.len() as u64;
            }
            // The last bytes are held back, so that a client's next request finds the record.
            if *at < end {
                self.fill.reveal();
            }
            if self.budget == 0 && !self.fill.has_or_awaits(0) {
                self.lead = None;
            }
        }
        self.finish(*at).await;
        self.fill.reveal();
        Some(())
    }

    fn pace(&self) -> Pace {
        let timeout = self.ask.site.config.http.client_timeout.0;
        let (max_lag, patience) = if self.facts.is_resumable {
            (u64::MAX, BRIEF_PATIENCE)
        } else {
            (self.ask.storage().capacity / 16, timeout)
        };
        Pace {
            max_lag,
            patience,
            timeout,
        }
    }

    async fn seal(&mut self, ends_body: bool) {
        let (offset, slice) = self.fill.seal();
        let (storage, slices, len) = (self.ask.storage(), self.facts.slices, slice.len() as u64);
        if self.budget == 0
            || !offset.is_multiple_of(slices.len)
            || (len < slices.len && !ends_body)
        {
            return;
        }
        let key = slices.key(&self.ask.key, offset);
        if len <= self.budget
            && self.ticket.is_valid()
            && storage.put_slice(&self.key, &key, &slice).await
        {
            self.budget -= len;
            self.fill.note_stored();
        } else {
            self.budget = 0;
            self.record = None;
        }
    }

    async fn finish(&mut self, at: u64) {
        let len = *self.facts.len.get_or_insert(at);
        let body = if self.facts.is_sliced() {
            self.seal(at == len).await;
            None
        } else {
            Some(self.fill.seal().1)
        };
        if let Some(record) = self
            .record
            .take()
            .filter(|_| self.budget > 0 || body.is_some())
        {
            let stored = Stored {
                facts: self.facts,
                body,
                ..record
            };
            self.ask.publish(&self.key, &stored, &self.ticket).await;
        }
        self.lead = None;
    }

    /// Frees the slices of a body that will never be whole.
    fn give_up_storing(&mut self, at: u64) {
        if self.record.take().is_some() {
            let storage = self.ask.storage();
            storage.remove_slices(&self.ask.key, self.facts.slices, 0..at);
        }
        self.lead = None;
    }
}

/// The next bytes, or `Some(None)` at the end, or `None` if the body broke off.
async fn next_data(body: &mut Body) -> Option<Option<Bytes>> {
    match body.frame().await {
        Some(frame) => Some(Some(frame.ok()?.into_data().unwrap_or_default())),
        None => Some(None),
    }
}

impl Drop for Pump {
    fn drop(&mut self) {
        self.ask.shared().fills.remove(&self.fill);
        self.fill.end(false);
    }
}
