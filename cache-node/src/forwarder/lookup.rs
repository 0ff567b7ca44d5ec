//! A request's way through the strategy and the store, and what goes into the store.

use cache_policy::strategy::{Member, Next, Note, Step, View};
use cache_store::{Entry, Lookup, Meta};
use ndn::{Data, Interest};
use router_common::envelope::op;

use super::asker::{Asker, Requester, Role};
use super::mailbox::{Letter, Stage};
use super::pending::Source;
use super::reply::{Answer, Body, Content};
use super::shard::{Moment, Shard};
use crate::{Counter, NDN_NAMESPACE, Object};

impl Shard {
    /// Makes `self.key` the store key of `name`.
    #[inline]
    pub(super) fn set_key(&mut self, name: &[u8]) {
        self.key.clear();
        self.key.push(NDN_NAMESPACE);
        self.key.extend_from_slice(name);
    }

    #[inline]
    pub(super) fn request(
        &mut self,
        moment: &Moment<'_>,
        interest: &Interest<'_>,
        mut asker: Asker,
    ) {
        self.set_key(interest.name);
        if matches!(asker.role, Role::Entry | Role::Chosen) {
            let object = Object {
                hash: asker.hash,
                store_key: &self.key,
                bytes: 0,
            };
            if let Step::Pass(next) =
                self.cooperation
                    .request(moment.snapshot, object, &mut asker.note)
            {
                return self.resume_at_owner(moment, interest, asker, Stage::Routed(next));
            }
        }
        self.look_up(moment, interest, &asker, false);
    }

    #[inline]
    fn look_up(
        &mut self,
        moment: &Moment<'_>,
        interest: &Interest<'_>,
        asker: &Asker,
        by_prefix: bool,
    ) {
        let found = match self.core.store() {
            Some(store) if by_prefix => store.get_prefix(&self.key, interest.must_be_fresh),
            Some(store) => store.get(&self.key),
            None => Lookup::Miss,
        };
        match found {
            Lookup::Hit(entry) => self.judge(moment, interest, asker, by_prefix, Some(entry)),
            Lookup::Miss => self.judge(moment, interest, asker, by_prefix, None),
            Lookup::Cold(read) => {
                let (ports, index, interest, asker) = (
                    self.ports.clone(),
                    self.index,
                    interest.wire.to_vec(),
                    *asker,
                );
                // If the mailbox is full the request is lost, and its client asks again.
                read.start(move |entry| {
                    ports[index].mailbox.post(Letter::Request {
                        interest,
                        asker,
                        stage: Stage::Read { by_prefix, entry },
                    });
                });
            }
        }
    }

    /// Acts on what a look-up found.
    #[inline]
    pub(super) fn judge(
        &mut self,
        moment: &Moment<'_>,
        interest: &Interest<'_>,
        asker: &Asker,
        by_prefix: bool,
        entry: Option<Entry>,
    ) {
        let answers = |entry: &Entry| {
            let is_fresh = entry.meta().fresh_until > moment.now_ms;
            let has_digest =
                || Data::parse(entry.as_ref()).is_ok_and(|data| interest.matches(&data));
            (is_fresh || !interest.must_be_fresh) && (interest.digest.is_none() || has_digest())
        };
        if let Some(entry) = entry.filter(answers) {
            self.serve(moment, interest.name, asker, entry);
        } else if interest.can_be_prefix && interest.digest.is_none() && !by_prefix {
            self.look_up(moment, interest, asker, true);
        } else if let (Role::Peek, Requester::Member { address, ticket }) =
            (asker.role, asker.requester)
        {
            self.tell_member(address, op::ABSENT, ticket, asker.hash, 0, &[]);
        } else {
            self.count(Counter::Misses);
            self.resume_at_owner(moment, interest, *asker, Stage::Missed);
        }
    }

    #[inline]
    fn serve(&mut self, moment: &Moment<'_>, name: &[u8], asker: &Asker, entry: Entry) {
        let bytes = entry.as_ref().len() as u64;
        let fresh_ms = entry.meta().fresh_until.saturating_sub(moment.now_ms);
        let mut note = Note::default();
        if matches!(asker.role, Role::Entry | Role::Chosen) {
            note = self.cooperation.hit(
                moment.snapshot,
                Object {
                    hash: asker.hash,
                    store_key: entry.key(),
                    bytes,
                },
                asker.note,
            );
            self.ship_all(moment, entry.as_ref(), fresh_ms);
        }
        if asker.role != Role::Peek {
            self.count(Counter::Hits);
            self.port().counters.add(Counter::HitBytes, bytes);
        }
        self.answer(
            moment,
            name,
            asker,
            Answer {
                body: Body::Stored(entry),
                fresh_ms,
                no_cache: false,
                note,
            },
        );
    }

    /// Starts to fetch what the store lacks: from its previous home first, if it is moving here.
    pub(super) fn fetch_missed(
        &mut self,
        moment: &Moment<'_>,
        interest: &Interest<'_>,
        mut asker: Asker,
    ) {
        let snapshot = moment.snapshot;
        let home = || Some(snapshot.view.home(asker.hash)).filter(|&home| home != snapshot.me());
        if asker.role == Role::Spread {
            match home() {
                Some(home) => return self.forward(moment, interest, asker, Next::Member(home)),
                None => asker.role = Role::Chosen,
            }
        }
        let is_home = asker.role == Role::Chosen || home().is_none();
        match is_home
            .then(|| snapshot.previous_home(asker.hash))
            .flatten()
        {
            Some(previous) => self.wait_for(
                moment,
                interest,
                asker,
                Source::Previous(snapshot.config().node(previous).listen),
            ),
            None => self.ask_strategy(moment, interest, asker),
        }
    }

    pub(super) fn ask_strategy(
        &mut self,
        moment: &Moment<'_>,
        interest: &Interest<'_>,
        mut asker: Asker,
    ) {
        self.set_key(interest.name);
        let object = Object {
            hash: asker.hash,
            store_key: &self.key,
            bytes: 0,
        };
        let next = self
            .cooperation
            .miss(moment.snapshot, object, &mut asker.note);
        self.forward(moment, interest, asker, next);
    }

    /// Stores Data that nobody here asked the strategy for, if the strategy will have it.
    pub(super) fn take_transfer(
        &mut self,
        moment: &Moment<'_>,
        hash: u64,
        content: &Content<'_>,
        note: Note,
    ) {
        self.set_key(content.data.name);
        let object = Object {
            hash,
            store_key: &self.key,
            bytes: content.data.wire.len() as u64,
        };
        if self.cooperation.transfer(moment.snapshot, object, note) {
            self.keep(moment, hash, content);
        }
        self.ship_all(moment, content.data.wire, content.fresh_ms);
    }

    /// Stores Data under `self.key`.
    pub(super) fn keep(&mut self, moment: &Moment<'_>, hash: u64, content: &Content<'_>) {
        let meta = Meta {
            stored_at: moment.now_ms,
            fresh_until: moment.now_ms.saturating_add(content.fresh_ms),
            expires_at: u64::MAX,
        };
        let put = || {
            let store = self.core.store();
            store.is_some_and(|store| store.put(&self.key, meta, content.data.wire).is_ok())
        };
        if !self.cooperation.put_unless_evicted(hash, put) {
            self.cooperation.gone(hash);
        }
    }

    /// Sends the copies and demotions that the last event caused. `wire` is that event's Data.
    #[inline]
    pub(super) fn ship_all(&mut self, moment: &Moment<'_>, wire: &[u8], fresh_ms: u64) {
        if self.cooperation.shipments.is_empty() {
            return;
        }
        for shipment in std::mem::take(&mut self.cooperation.shipments) {
            let (to, hash, note) = (shipment.to, shipment.hash, shipment.note);
            match shipment.stored {
                None => self.ship(moment, to, hash, note, wire, fresh_ms),
                Some(Lookup::Hit(entry)) => self.ship_entry(moment, to, hash, note, &entry),
                Some(Lookup::Cold(read)) => {
                    let (ports, index) = (self.ports.clone(), self.index);
                    read.start(move |entry| {
                        _ = entry.map(|entry| {
                            ports[index].mailbox.post(Letter::Shipment {
                                to,
                                hash,
                                note,
                                entry,
                            })
                        });
                    });
                }
                Some(Lookup::Miss) => {}
            }
        }
    }

    pub(super) fn ship_entry(
        &mut self,
        moment: &Moment<'_>,
        to: Member,
        hash: u64,
        note: Note,
        entry: &Entry,
    ) {
        if entry.key().starts_with(&[NDN_NAMESPACE]) {
            self.ship(
                moment,
                to,
                hash,
                note,
                entry.as_ref(),
                entry.meta().fresh_until.saturating_sub(moment.now_ms),
            );
        }
    }
}
