//! Fetches: asking members and origins, and what their answers and silences lead to.

use std::net::SocketAddr;
use std::time::Duration;

use cache_policy::strategy::{Next, Note};
use ndn::Interest;
use ndn::link::{PitToken, nack};

use super::asker::{Asker, Requester, Role};
use super::pending::{Entered, Fetch, Source, Waiter};
use super::reply::{Answer, Body, Content};
use super::shard::{Moment, Outcome, Shard};
use crate::{Counter, Object};

/// The longest that a request is kept, whatever its Interest asks for.
const MAX_LIFETIME: Duration = Duration::from_mins(1);
const PREVIOUS_HOME_PATIENCE: Duration = Duration::from_millis(200);
const ORIGIN_PATIENCE: Duration = Duration::from_millis(500);
const SUSPECT_FOR: Duration = Duration::from_secs(10);
/// The soonest that a fetch is repeated unasked, however short its Interest's lifetime.
const MIN_REPEAT: Duration = Duration::from_millis(100);
const MAX_DUE_PER_BATCH: usize = 256;

fn lifetime(interest: &Interest<'_>) -> Duration {
    Duration::from_millis(interest.lifetime_ms).min(MAX_LIFETIME)
}

impl Shard {
    pub(super) fn forward(
        &mut self,
        moment: &Moment<'_>,
        interest: &Interest<'_>,
        asker: Asker,
        next: Next,
    ) {
        let snapshot = moment.snapshot;
        // The strategy may have chosen under an older file, with more nodes.
        let address = |member| {
            snapshot
                .config()
                .nodes
                .get(usize::from(member))
                .map(|node| node.listen)
        };
        match next {
            Next::Member(member) if let Some(address) = address(member) => {
                self.wait_for(moment, interest, asker, Source::Member(address));
            }
            Next::Handover(member) if let Some(address) = address(member) => {
                self.ask_member(address, interest, asker);
            }
            _ if interest.hop_limit == Some(1) => {
                self.refuse(moment, interest, &asker, Counter::HopLimit, nack::NO_ROUTE);
            }
            _ => match snapshot.origins.of(interest.name) {
                Some(set) => {
                    let is_trusted = |address| {
                        self.suspects
                            .get(address)
                            .is_none_or(|&until| until < moment.now)
                    };
                    let current = set.addresses.iter().position(is_trusted).unwrap_or(0);
                    let source = Source::Origin {
                        set: set.clone(),
                        current,
                        untried: set.addresses.len() - 1,
                    };
                    self.wait_for(moment, interest, asker, source);
                }
                None => self.refuse(moment, interest, &asker, Counter::NoRoute, nack::NO_ROUTE),
            },
        }
    }

    fn refuse(
        &mut self,
        moment: &Moment<'_>,
        interest: &Interest<'_>,
        asker: &Asker,
        counter: Counter,
        reason: u64,
    ) {
        self.count(counter);
        self.nack(moment, interest, asker, reason);
    }

    pub(super) fn wait_for(
        &mut self,
        moment: &Moment<'_>,
        interest: &Interest<'_>,
        asker: Asker,
        source: Source,
    ) {
        match self.pending.enter(
            interest,
            source,
            Waiter {
                asker,
                until: moment.now + lifetime(interest),
            },
        ) {
            Entered::First(ticket) => self.express(moment, ticket, interest, true),
            Entered::Again(ticket) => self.express(moment, ticket, interest, false),
            Entered::Joined => self.count(Counter::Aggregated),
            Entered::Duplicate => self.refuse(
                moment,
                interest,
                &asker,
                Counter::Duplicate,
                nack::DUPLICATE,
            ),
            Entered::Full => self.refuse(
                moment,
                interest,
                &asker,
                Counter::PendingFull,
                nack::CONGESTION,
            ),
        }
    }

    fn ask_member(&mut self, member: SocketAddr, interest: &Interest<'_>, asker: Asker) {
        let (header, envelope) = asker.to_wire(self.sockets.address);
        let parts = [
            header.as_bytes(),
            envelope.as_bytes(),
            &interest.forwarded(asker.nonce, 0),
        ];
        self.outbox.push_parts(self.sockets.to(member), &parts);
        if asker.role != Role::Peek {
            self.count(Counter::MemberFetches);
        }
    }

    /// Sends a fetch's Interest for its newest waiter. A repeat does not restart the wait, or a
    /// hasty client would keep a dead origin from ever being given up.
    fn express(
        &mut self,
        moment: &Moment<'_>,
        ticket: u64,
        interest: &Interest<'_>,
        restart_wait: bool,
    ) {
        let Some(fetch) = self.pending.get(ticket) else {
            return;
        };
        let Some(&Waiter { asker, .. }) = fetch.waiters.last() else {
            return;
        };
        let requester = Requester::Member {
            address: self.sockets.address,
            ticket,
        };
        let on_behalf = Asker {
            requester,
            token: PitToken::default(),
            ..asker
        };
        let whole_lifetime = lifetime(interest).max(MIN_REPEAT);
        let patience = match fetch.source {
            Source::Previous(member) => {
                self.ask_member(
                    member,
                    interest,
                    Asker {
                        role: Role::Peek,
                        ..on_behalf
                    },
                );
                PREVIOUS_HOME_PATIENCE
            }
            Source::Member(member) => {
                self.ask_member(member, interest, on_behalf);
                whole_lifetime
            }
            Source::Origin {
                ref set,
                current,
                untried,
            } => {
                let origin = self.sockets.to_origin(set.addresses[current]);
                self.outbox
                    .push_parts(origin, &[&interest.forwarded(asker.nonce, 1)]);
                self.count(Counter::OriginFetches);
                if untried > 0 {
                    ORIGIN_PATIENCE
                } else {
                    whole_lifetime
                }
            }
        };
        if restart_wait {
            self.pending
                .set_due(ticket, moment.now + patience.min(whole_lifetime));
        }
    }

    /// Sends a fetch again, to the next origin if there is one untried.
    fn repeat(&mut self, moment: &Moment<'_>, ticket: u64) {
        let Some(fetch) = self.pending.get(ticket) else {
            return;
        };
        let wire = fetch.interest.clone();
        if let Source::Origin {
            set,
            current,
            untried: untried @ 1..,
        } = &mut fetch.source
        {
            (*current, *untried) = ((*current + 1) % set.addresses.len(), *untried - 1);
            self.count(Counter::OriginFailovers);
        }
        match Interest::parse(&wire) {
            Ok(interest) => self.express(moment, ticket, &interest, true),
            Err(_) => drop(self.pending.remove(ticket)),
        }
    }

    pub(super) fn attend_to_due(&mut self, moment: &Moment<'_>) {
        for _ in 0..MAX_DUE_PER_BATCH {
            let Some((_, ticket)) = self
                .pending
                .next_due()
                .filter(|&(due, _)| due <= moment.now)
            else {
                return;
            };
            let source = self.pending.get(ticket).map(|fetch| fetch.source.clone());
            if let Some(Source::Origin {
                set,
                current,
                untried: 1..,
            }) = &source
            {
                self.suspects.retain(|_, until| *until > moment.now);
                self.suspects
                    .insert(set.addresses[*current], moment.now + SUSPECT_FOR);
            }
            if !self.pending.prune(ticket, moment.now) {
                self.pending.remove(ticket);
                self.count(Counter::Expired);
            } else if let Some(Source::Previous(_)) = source {
                self.give_up(moment, ticket, None);
            } else {
                self.repeat(moment, ticket);
            }
        }
    }

    /// Ends a fetch that brought nothing: its waiters get a Nack, or go on past the previous home.
    fn give_up(&mut self, moment: &Moment<'_>, ticket: u64, nack: Option<u64>) {
        let Some(Fetch {
            interest, waiters, ..
        }) = self.pending.remove(ticket)
        else {
            return;
        };
        let Ok(mut interest) = Interest::parse(&interest) else {
            return;
        };
        for Waiter { asker, until } in waiters
            .into_iter()
            .filter(|waiter| waiter.until > moment.now)
        {
            interest.lifetime_ms = (until - moment.now).as_millis() as u64;
            match nack {
                Some(reason) => self.nack(moment, &interest, &asker, reason),
                None => self.ask_strategy(moment, &interest, asker),
            }
        }
    }

    /// A member has sent a Nack, or a previous home has said that it has nothing.
    pub(super) fn member_refused(
        &mut self,
        moment: &Moment<'_>,
        ticket: u64,
        nack: Option<u64>,
    ) -> Outcome {
        match (self.pending.get(ticket).map(|fetch| &fetch.source), nack) {
            (Some(Source::Previous(_)), None) | (Some(Source::Member(_)), Some(_)) => {
                self.give_up(moment, ticket, nack);
            }
            _ => return Err(Counter::Unsolicited),
        }
        Ok(())
    }

    pub(super) fn origin_nack(
        &mut self,
        moment: &Moment<'_>,
        from: SocketAddr,
        refused: &Interest<'_>,
        reason: u64,
    ) -> Outcome {
        for ticket in self.pending.tickets_for(refused.name) {
            if let Some(Fetch {
                source:
                    Source::Origin {
                        set,
                        current,
                        untried,
                    },
                waiters,
                ..
            }) = self.pending.get(ticket)
                && set.addresses[*current] == from
                && waiters
                    .iter()
                    .any(|waiter| Some(waiter.asker.nonce) == refused.nonce)
            {
                if *untried > 0 {
                    self.repeat(moment, ticket);
                } else {
                    self.give_up(moment, ticket, Some(reason));
                }
                return Ok(());
            }
        }
        Err(Counter::Unsolicited)
    }

    /// Takes the fetch out of the table if `content` answers it and it asked a source that `fits`.
    fn claim(
        &mut self,
        ticket: u64,
        content: &Content<'_>,
        fits: impl Fn(&Source) -> bool,
    ) -> Option<Fetch> {
        let fetch = self.pending.get(ticket)?;
        let answers = fits(&fetch.source)
            && Interest::parse(&fetch.interest)
                .ok()?
                .matches(&content.data);
        answers.then(|| self.pending.remove(ticket))?
    }

    pub(super) fn origin_data(
        &mut self,
        moment: &Moment<'_>,
        from: SocketAddr,
        content: &Content<'_>,
    ) -> Outcome {
        let was_asked = |source: &Source| matches!(source, Source::Origin { set, .. } if set.addresses.contains(&from));
        let mut outcome = Err(Counter::Unsolicited);
        for ticket in self.pending.tickets_for(content.data.name) {
            if let Some(fetch) = self.claim(ticket, content, was_asked) {
                self.deliver(moment, &fetch, content, None);
                outcome = Ok(());
            }
        }
        outcome.inspect(|()| {
            self.suspects.remove(&from);
            self.port()
                .counters
                .add(Counter::OriginBytes, content.data.wire.len() as u64);
        })
    }

    pub(super) fn member_data(
        &mut self,
        moment: &Moment<'_>,
        ticket: u64,
        content: &Content<'_>,
        note: Note,
    ) -> Outcome {
        let fetch = self.claim(ticket, content, |source| {
            !matches!(source, Source::Origin { .. })
        });
        self.deliver(
            moment,
            &fetch.ok_or(Counter::Unsolicited)?,
            content,
            Some(note),
        );
        Ok(())
    }

    /// Answers each waiter, and stores the Data if the strategy says so for any of them.
    fn deliver(
        &mut self,
        moment: &Moment<'_>,
        fetch: &Fetch,
        content: &Content<'_>,
        reply: Option<Note>,
    ) {
        let &Content {
            data,
            fresh_ms,
            no_cache,
        } = content;
        let Some(hash) = fetch.waiters.first().map(|waiter| waiter.asker.hash) else {
            return;
        };
        let handed_over = matches!(fetch.source, Source::Previous(_));
        if handed_over {
            self.count(Counter::HandedOver);
            self.take_transfer(moment, hash, content, Note::default());
        }
        self.set_key(data.name);
        let mut keep = false;
        for Waiter { asker, until } in &fetch.waiters {
            let object = Object {
                hash,
                store_key: &self.key,
                bytes: data.wire.len() as u64,
            };
            let note = if handed_over {
                self.cooperation.hit(moment.snapshot, object, asker.note)
            } else if no_cache || asker.role == Role::Spread {
                keep = !no_cache;
                Note::default()
            } else {
                let delivery = self
                    .cooperation
                    .data(moment.snapshot, object, asker.note, reply);
                keep |= delivery.store;
                delivery.note
            };
            self.ship_all(moment, data.wire, fresh_ms);
            if *until > moment.now {
                self.answer(
                    moment,
                    fetch.name(),
                    asker,
                    Answer {
                        body: Body::Passing(data.wire),
                        fresh_ms,
                        no_cache,
                        note,
                    },
                );
            }
        }
        if keep {
            self.keep(moment, hash, content);
        }
    }
}
