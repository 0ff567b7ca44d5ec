//! Keeps a congestion window of segment Interests in flight.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::time::{Duration, Instant};

use super::convention::Convention;
use super::link::{Nack, POLL, Reply};
use super::reorder::{ReorderBuffer, Segment};
use super::request::Request;
use super::window::{Epoch, Window};
use super::{FetchError, Fetcher, Progress};
use crate::link::nack;
use crate::{Data, Name};

/// A turn of the loop that takes this long was held up by the output or the scheduler.
const STALL: Duration = Duration::from_millis(100);

/// A segmented object, as discovery found it.
pub(super) struct Segments {
    /// The name of a segment, less its last component.
    pub(super) prefix: Name,
    pub(super) convention: Convention,
    pub(super) must_be_fresh: bool,
    /// The packet that discovery got, which may be any of the segments.
    pub(super) sample: Vec<u8>,
    pub(super) is_marked: bool,
}

impl Segments {
    fn name_of(&self, number: u64) -> Name {
        self.convention.segment_name(&self.prefix, number)
    }

    fn number_of(&self, name: &[u8]) -> Option<u64> {
        let suffix = name.strip_prefix(self.prefix.as_bytes())?;
        self.convention.segment(suffix)
    }

    fn read(&self, data: &Data<'_>) -> Segment {
        Segment {
            content: data.content.to_vec(),
            last: self.convention.segment(data.final_block_id),
        }
    }
}

pub(super) struct Pipeline<'a> {
    fetcher: &'a mut Fetcher,
    segments: Segments,
    window: Window,
    /// At most the window's upper bound.
    in_flight: BTreeMap<u64, (Request, Epoch)>,
    /// Those that timed out and wait for room in the window. All are within the buffer's reach.
    to_retransmit: BTreeMap<u64, Request>,
    buffer: ReorderBuffer,
    /// The first segment that was never asked for.
    next: u64,
    retransmissions: u64,
}

impl<'a> Pipeline<'a> {
    pub(super) fn new(fetcher: &'a mut Fetcher, segments: Segments) -> Self {
        let mut window = Window::new(fetcher.window);
        if segments.is_marked {
            window.decrease(window.epoch());
        }
        let (mut buffer, mut next) = (ReorderBuffer::default(), 0);
        if let Ok(data) = Data::parse(&segments.sample)
            && segments.number_of(data.name) == Some(0)
        {
            buffer.insert(0, Ok(segments.read(&data)));
            next = 1;
        }
        Self {
            fetcher,
            segments,
            window,
            in_flight: BTreeMap::new(),
            to_retransmit: BTreeMap::new(),
            buffer,
            next,
            retransmissions: 0,
        }
    }

    pub(super) fn run(
        mut self,
        out: &mut impl Write,
        mut report: impl FnMut(Progress),
    ) -> Result<Progress, FetchError> {
        let mut last_turn = Instant::now();
        let mut next_check = last_turn;
        loop {
            let name_of = |number| self.segments.name_of(number);
            if self.buffer.drain(out, name_of)? {
                report(self.progress());
            }
            if self.buffer.is_complete() {
                return Ok(self.progress());
            }
            let now = Instant::now();
            let turn = now - std::mem::replace(&mut last_turn, now);
            if turn > STALL {
                // The answers may be waiting in the socket, so this time is no sign of loss.
                for (request, _) in self.in_flight.values_mut() {
                    request.postpone(turn);
                }
            }
            if now >= next_check {
                self.expire(now);
                next_check = now + POLL;
            }
            self.fill(now)?;
            match self.fetcher.link.receive()? {
                Some(Reply::Data { wire, is_marked }) => self.on_data(&wire, is_marked),
                Some(Reply::Nack(nack)) => self.on_nack(&nack),
                None => {}
            }
        }
    }

    fn progress(&self) -> Progress {
        Progress {
            retransmissions: self.retransmissions,
            window_decreases: self.window.decreases(),
            ..self.buffer.progress()
        }
    }

    fn expire(&mut self, now: Instant) {
        let limit = self.buffer.limit();
        let due = self
            .in_flight
            .extract_if(.., |_, (request, _)| request.is_due(now));
        for (number, (request, epoch)) in due {
            // Silence past the end is no loss.
            if number < limit && request.is_lost() && self.window.decrease(epoch) {
                self.fetcher.rtt.back_off();
            }
            if request.has_used(self.fetcher.patience) {
                let failure = request.failure(request.name());
                self.buffer.insert(number, Err(failure));
            } else {
                self.to_retransmit.insert(number, request);
            }
        }
    }

    /// Sends what the window has room for, lowest segment first.
    fn fill(&mut self, now: Instant) -> io::Result<()> {
        let limit = self.buffer.limit();
        loop {
            let oldest = self.to_retransmit.keys().next();
            let number = oldest.copied().unwrap_or(self.next);
            // The segment that the output waits for does not wait for a halved window to empty.
            let room = if number == self.buffer.progress().segments {
                self.fetcher.window
            } else {
                self.window.size()
            };
            if number >= limit || self.in_flight.len() >= room {
                return Ok(());
            }
            let mut request = if let Some(request) = self.to_retransmit.remove(&number) {
                self.retransmissions += 1;
                request
            } else {
                self.next += 1;
                let name = self.segments.name_of(number);
                Request::new(name, false, self.segments.must_be_fresh)
            };
            request.send(self.fetcher, now)?;
            let sent = (request, self.window.epoch());
            self.in_flight.insert(number, sent);
        }
    }

    fn on_data(&mut self, wire: &[u8], is_marked: bool) {
        let Ok(data) = Data::parse(wire) else { return };
        let Some(number) = self.segments.number_of(data.name) else {
            return;
        };
        let in_flight = self.in_flight.get_mut(&number).map(|sent| &mut sent.0);
        let request = in_flight.or(self.to_retransmit.get_mut(&number));
        let Some(request) = request.filter(|request| request.matches(&data)) else {
            return;
        };
        if data.is_corrupt() {
            return request.note_corrupt();
        }
        if let Some(rtt) = request.rtt(Instant::now()) {
            self.fetcher.rtt.measure(rtt);
        }
        let outcome = match FetchError::of_content_type(request.name(), &data) {
            Some(error) => Err(error),
            None => Ok(self.segments.read(&data)),
        };
        self.buffer.insert(number, outcome);
        self.to_retransmit.remove(&number);
        if let Some((_, epoch)) = self.in_flight.remove(&number) {
            if is_marked {
                self.window.decrease(epoch);
            } else {
                self.window.increase(epoch);
            }
        }
    }

    fn on_nack(&mut self, nack: &Nack) {
        let Some(number) = self.segments.number_of(&nack.name) else {
            return;
        };
        let sent = self.in_flight.get_mut(&number);
        let Some((request, epoch)) = sent.filter(|sent| sent.0.is_nacked_by(nack)) else {
            return;
        };
        if nack.reason == nack::CONGESTION {
            self.window.decrease(*epoch);
        }
        if !request.survives_nack(nack.reason) {
            let failure = request.failure(request.name());
            self.buffer.insert(number, Err(failure));
            self.in_flight.remove(&number);
        }
    }
}
