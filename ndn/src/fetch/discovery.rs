//! Finds an object's version, and whether and how it is segmented.
//!
//! Producers differ in what they answer, so Interests go out in stages. A stage starts when those
//! before it have been refused or have met silence, and those that met silence are kept up.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::answer::{Answer, version_in_metadata};
use super::convention::Convention;
use super::link::{Nack, Reply};
use super::pipeline::Segments;
use super::request::Request;
use super::{FetchError, Fetcher};
use crate::publish::METADATA;
use crate::tlv::kind;
use crate::{Data, Name, name};

/// The silence that starts the next stage. Three tries fit in it, so a loss seldom does.
const STAGE: Duration = Duration::from_secs(1);
/// An Interest's whole lifetime, since a cache may answer the next stage with an older version.
const METADATA_STAGE: Duration = Duration::from_secs(4);

pub(super) enum Found {
    /// The content of an object that is one packet.
    Unsegmented(Vec<u8>),
    Segments(Segments),
}

pub(super) fn discover(fetcher: &mut Fetcher, name: &Name) -> Result<Found, FetchError> {
    Discovery::of(name).run(fetcher)
}

/// A way of asking for an object.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Ask {
    Metadata,
    Prefix,
    FirstSegment(Convention),
    Exact,
}

/// What is known of whether an answer is current.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Freshness {
    /// The name fixes the content.
    Immutable,
    /// Interests have `MustBeFresh`, until the last stage.
    Asked,
    /// Some do not, for the sake of Data with no `FreshnessPeriod`, which is never fresh.
    Waived,
    /// The producer's Data has a `FreshnessPeriod`, so all have `MustBeFresh` again.
    Required,
}

struct Probe {
    ask: Ask,
    request: Request,
    /// Whether it has had a final answer that was of no use.
    is_settled: bool,
}

struct Discovery {
    object: Name,
    freshness: Freshness,
    /// At most three.
    stages: VecDeque<Vec<Ask>>,
    /// At most five: one for each [`Ask`], and a second for the prefix.
    probes: Vec<Probe>,
    /// When the probes start, and patience with them.
    start: Instant,
    /// The most telling reason so far that there is no object.
    failure: FetchError,
}

impl Discovery {
    fn of(object: &Name) -> Self {
        let last = name::components(object.as_bytes()).last();
        let names_a_packet = last.is_some_and(|(kind, _)| {
            matches!(kind, kind::SEGMENT_COMPONENT | kind::IMPLICIT_DIGEST)
        });
        if names_a_packet {
            Self::new(object, Freshness::Immutable, [vec![Ask::Exact]])
        } else if last.and_then(Convention::of_version).is_some() {
            Self::of_version(object)
        } else {
            let last_stage = vec![Ask::Prefix, Ask::FirstSegment(Convention::Rev3)];
            let stages = [vec![Ask::Metadata], vec![Ask::Prefix], last_stage];
            Self::new(object, Freshness::Asked, stages)
        }
    }

    fn of_version(version: &Name) -> Self {
        let last = name::components(version.as_bytes()).last();
        let convention = last.and_then(Convention::of_version);
        let first = Ask::FirstSegment(convention.unwrap_or(Convention::Rev3));
        let stages = [vec![first], vec![Ask::Prefix]];
        Self::new(version, Freshness::Immutable, stages)
    }

    fn new(object: &Name, freshness: Freshness, stages: impl Into<VecDeque<Vec<Ask>>>) -> Self {
        Self {
            object: object.clone(),
            freshness,
            stages: stages.into(),
            probes: Vec::new(),
            start: Instant::now(),
            failure: FetchError::Timeout(object.clone()),
        }
    }

    fn run(mut self, fetcher: &mut Fetcher) -> Result<Found, FetchError> {
        let mut next_stage = self.start;
        loop {
            let now = Instant::now();
            let is_settled = self.probes.iter().all(|probe| probe.is_settled);
            let is_late = !self.probes.is_empty() && now - self.start > fetcher.patience;
            if is_late || (is_settled && self.stages.is_empty()) {
                return Err(self.give_up());
            }
            let is_newest_settled = self.probes.last().is_some_and(|probe| probe.is_settled);
            if is_newest_settled || now >= next_stage {
                self.start_stage();
                next_stage = now
                    + match self.probes[..] {
                        [
                            Probe {
                                ask: Ask::Metadata, ..
                            },
                        ] => METADATA_STAGE.min(fetcher.patience * 2 / 5),
                        _ => STAGE.min(fetcher.patience / 5),
                    };
            }
            for probe in &mut self.probes {
                if !probe.is_settled && now >= self.start && probe.request.is_due(now) {
                    probe.request.send(fetcher, now)?;
                }
            }
            match fetcher.link.receive()? {
                Some(Reply::Data { wire, is_marked }) => {
                    if let Some(found) = self.on_data(fetcher, &wire, is_marked)? {
                        return Ok(found);
                    }
                }
                Some(Reply::Nack(nack)) => self.on_nack(&nack),
                None => {}
            }
        }
    }

    fn start_stage(&mut self) {
        let Some(stage) = self.stages.pop_front() else {
            return;
        };
        if self.stages.is_empty() && self.freshness == Freshness::Asked {
            self.freshness = Freshness::Waived;
        }
        for ask in stage {
            self.add(ask);
        }
    }

    fn add(&mut self, ask: Ask) {
        let name = match ask {
            Ask::Metadata => self.object.clone().with(kind::KEYWORD_COMPONENT, METADATA),
            Ask::FirstSegment(convention) => convention.segment_name(&self.object, 0),
            Ask::Prefix | Ask::Exact => self.object.clone(),
        };
        let can_be_prefix = matches!(ask, Ask::Metadata | Ask::Prefix);
        let must_be_fresh = matches!(self.freshness, Freshness::Asked | Freshness::Required);
        self.probes.push(Probe {
            ask,
            // No Interest has the empty name.
            is_settled: name.as_bytes().is_empty(),
            request: Request::new(name, can_be_prefix, must_be_fresh),
        });
    }

    fn has(&self, ask: Ask) -> bool {
        self.probes.iter().any(|probe| probe.ask == ask)
    }

    fn on_nack(&mut self, nack: &Nack) {
        let mut probes = self.probes.iter_mut();
        if let Some(probe) = probes.find(|probe| probe.request.is_nacked_by(nack))
            && !probe.request.survives_nack(nack.reason)
        {
            probe.is_settled = true;
        }
    }

    fn on_data(
        &mut self,
        fetcher: &mut Fetcher,
        wire: &[u8],
        is_marked: bool,
    ) -> Result<Option<Found>, FetchError> {
        let Ok(data) = Data::parse(wire) else {
            return Ok(None);
        };
        let is_only_probe = self.probes.len() == 1;
        let matching = self
            .probes
            .iter_mut()
            .filter(|probe| probe.request.matches(&data));
        let Some(probe) = matching.min_by_key(|probe| probe.is_settled) else {
            return Ok(None);
        };
        if data.is_corrupt() {
            probe.request.note_corrupt();
            return Ok(None);
        }
        if let Some(rtt) = probe.request.rtt(Instant::now()).filter(|_| is_only_probe) {
            fetcher.rtt.measure(rtt);
        }
        probe.is_settled = true;

        let is_versioned = self.freshness == Freshness::Immutable;
        let answer = Answer::of(&self.object, is_versioned, data.name);
        let names = || {
            (
                self.object.clone(),
                Name::from_bytes(data.name).unwrap_or_default(),
            )
        };
        match (FetchError::of_content_type(&self.object, &data), answer) {
            (Some(error @ FetchError::Link(_)), Answer::Unsegmented | Answer::Segment { .. }) => {
                return Err(error);
            }
            (Some(error), _) => self.note(error),
            (None, Answer::OtherObject) => {
                let (asked, answer) = names();
                self.note(FetchError::OtherObject { asked, answer });
            }
            // Data does not say which Interest it answers, so this may be a cache's old copy.
            _ if self.freshness == Freshness::Waived && data.freshness_ms > 0 => {
                let (asked, answer) = names();
                self.note(FetchError::Stale { asked, answer });
                self.require_freshness(fetcher.rtt.rto());
                return Ok(None);
            }
            (None, Answer::Metadata) => {
                let version = version_in_metadata(&self.object, data.content)
                    .ok_or_else(|| FetchError::BadMetadata(self.object.clone()))?;
                if version != self.object {
                    return Self::of_version(&version).run(fetcher).map(Some);
                }
                return Ok(None);
            }
            (None, Answer::Unsegmented) => {
                return Ok(Some(Found::Unsegmented(data.content.to_vec())));
            }
            (
                None,
                Answer::Segment {
                    prefix,
                    convention,
                    adds_version,
                },
            ) => {
                return Ok(Some(Found::Segments(Segments {
                    prefix,
                    convention,
                    // With no version to tell them apart, caches could mix old segments with new.
                    must_be_fresh: !is_versioned && !adds_version && data.freshness_ms > 0,
                    sample: wire.to_vec(),
                    is_marked,
                })));
            }
        }
        // Data with a longer name may have got ahead of the object's own.
        let is_longer = data.name.len() > self.object.as_bytes().len();
        if is_longer && self.stages.is_empty() && !self.has(Ask::Exact) {
            self.add(Ask::Exact);
        }
        Ok(None)
    }

    /// Asks everything again with `MustBeFresh`, once answers to the rest have had time to pass.
    fn require_freshness(&mut self, pause: Duration) {
        (self.freshness, self.start) = (Freshness::Required, Instant::now() + pause);
        for Probe { ask, .. } in std::mem::take(&mut self.probes) {
            if !self.has(ask) {
                self.add(ask);
            }
        }
    }

    fn note(&mut self, failure: FetchError) {
        let weight = |failure: &FetchError| match failure {
            FetchError::Timeout(_) => 0,
            FetchError::Nacked(..) => 1,
            FetchError::NotFound(_) => 2,
            FetchError::ApplicationNack(_) => 3,
            FetchError::OtherObject { .. } => 4,
            _ => 5,
        };
        if weight(&failure) > weight(&self.failure) {
            self.failure = failure;
        }
    }

    fn give_up(mut self) -> FetchError {
        for probe in std::mem::take(&mut self.probes) {
            self.note(probe.request.failure(&self.object));
        }
        self.failure
    }
}
