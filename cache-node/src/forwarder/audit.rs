//! A node's part in finding out whether paths work: probes, audits, echoes and trials.

use std::net::SocketAddr;
use std::sync::LazyLock;
use std::sync::atomic::Ordering::Relaxed;

use cluster::Sender;
use ndn::link::LpPacket;
use ndn::{Interest, Malformed};
use router_common::audit::{self, Audit, Echo, ability, flag, via};
use router_common::header::{Header, kind};
use router_common::trial;

use super::mailbox::{Letter, Tour};
use super::shard::{Moment, Outcome, Shard};
use crate::Counter;
use crate::io::Target;

/// Tells this process's counts from those of an earlier one.
static EPOCH: LazyLock<u64> = LazyLock::new(|| fastrand::u64(..));

fn echo_head() -> Header {
    Header::new(kind::ECHO, 0)
}

impl Shard {
    /// Notes a request that the kernel of the router with this index has steered here.
    #[inline]
    pub(super) fn count_arrival(&mut self, router: usize) {
        if router >= self.arrivals.len() {
            self.arrivals.resize(router + 1, 0);
        }
        self.arrivals[router] += 1;
    }

    pub(super) fn answer_probe(
        &mut self,
        moment: &Moment<'_>,
        sender: Sender,
        from: SocketAddr,
        body: &[u8],
    ) {
        let prober = match sender {
            Sender::Node(_) => from,
            Sender::Router(_) if !self.presence.settled.load(Relaxed) => return,
            Sender::Router(index) => moment.snapshot.config().routers[index].member_address(),
        };
        let router = moment.snapshot.direct.get(prober);
        let can_witness = router.is_some_and(|router| !router.is_listen_local);
        let serving = u8::from(!self.presence.stopping.load(Relaxed));
        let answer = [
            serving,
            ability::AUDITS | (u8::from(can_witness) * ability::WITNESSES),
        ];
        // An earlier release takes any longer answer for a goodbye.
        let does_audit = body.first().is_some_and(|own| own & ability::AUDITS != 0);
        if !does_audit {
            router.inspect(|router| router.refuse_direct(false));
        } else if self.lane.is_some() && prober.ip() != self.sockets.address.ip() {
            *self.ports[0].lane.witness.lock() = Some(prober);
        }
        self.outbox.push_parts(
            self.sockets.to(prober),
            &[
                Header::new(kind::PROBE_ACK, 0).as_bytes(),
                &answer[..=usize::from(does_audit)],
            ],
        );
    }

    pub(super) fn take_audit(
        &self,
        moment: &Moment<'_>,
        router: usize,
        header: &Header,
        body: &[u8],
    ) -> Outcome {
        let audit: Audit = audit::read(body).ok_or(Malformed)?;
        for target in [audit.witness(), header.client()] {
            moment
                .snapshot
                .members
                .sender(target)
                .ok_or(Counter::NotAMember)?;
        }
        let tour = Tour {
            router,
            front: moment.snapshot.config().routers[router].member_address(),
            header: *header,
            audit,
            arrived: 0,
            shards_seen: 0,
        };
        self.pass_on(self.index, Box::new(tour));
        Ok(())
    }

    fn pass_on(&self, shard: usize, tour: Box<Tour>) {
        if !self.ports[shard].mailbox.post(Letter::Audit(tour)) {
            self.count(Counter::QueueFull);
        }
    }

    pub(super) fn add_to_audit(&mut self, moment: &Moment<'_>, mut tour: Box<Tour>) {
        tour.arrived += self.arrivals.get(tour.router).copied().unwrap_or(0);
        tour.shards_seen += 1;
        if tour.shards_seen < self.ports.len() {
            return self.pass_on((self.index + 1) % self.ports.len(), tour);
        }
        let receipt = Audit {
            arrived: tour.arrived.to_be_bytes(),
            // A router that moves in the file takes on another's count.
            epoch: EPOCH.wrapping_add(tour.router as u64).to_be_bytes(),
            flags: self.test_replies(moment, &tour),
            ..tour.audit
        };
        self.outbox.push_parts(
            self.sockets.to(tour.front),
            &[
                Header::new(kind::RECEIPT, 0).as_bytes(),
                audit::bytes(&receipt),
            ],
        );
    }

    /// Sends the echoes that an audit asks for, and gives the flags of its receipt.
    fn test_replies(&mut self, moment: &Moment<'_>, tour: &Tour) -> u8 {
        let Tour {
            front,
            header,
            audit,
            ..
        } = tour;
        let Some(router) = moment.snapshot.direct.get(*front) else {
            return 0;
        };
        router.refuse_direct(audit.flags & flag::NO_DIRECT != 0);
        let echo = |way| {
            [
                echo_head().as_bytes(),
                audit::bytes(&Echo::new(*front, audit.node, way)),
            ]
            .concat()
        };
        if let Some(voice) = router
            .voice
            .as_ref()
            .filter(|_| audit.flags & flag::TEST_DIRECT != 0)
        {
            let witness = audit.witness();
            self.outbox
                .push_parts(self.sockets.to(witness), &[&echo(via::SOCKET)]);
            if let Some(socket) = voice.udp() {
                (self.outbox).push_parts(Target::new(socket, witness), &[&echo(via::DIRECT)]);
            }
        }
        if audit.flags & flag::TEST_FRAME == 0 || router.voice_for(header).is_some() {
            return audit.flags & !flag::TEST_FRAME;
        }
        self.scratch = echo(via::FRAME);
        // From the router's own address, since this machine may have the one that clients use.
        self.send_frames(moment, *front, *front, header);
        audit.flags
    }

    /// Sends one echo through `AF_XDP` and one by the socket.
    pub(super) fn test_lane(&mut self, moment: &Moment<'_>, witness: SocketAddr) {
        let (own, head) = (self.sockets.address, echo_head());
        let [test, control] = [via::AF_XDP, via::SOCKET].map(|way| Echo::new(own, [0; 2], way));
        let send = |lane: &mut datapath::XskQueues| {
            lane.send(
                own,
                witness,
                [head.as_bytes(), audit::bytes(&test)],
                moment.now,
            )
        };
        if self.lane.as_mut().is_some_and(send) {
            (self.outbox).push_parts(
                self.sockets.to(witness),
                &[head.as_bytes(), audit::bytes(&control)],
            );
        }
    }

    pub(super) fn take_echo(&mut self, moment: &Moment<'_>, body: &[u8]) -> Outcome {
        let echo: Echo = audit::read(body).ok_or(Malformed)?;
        if echo.is_returning != 0 {
            let count = &self.port().lane.echoes[usize::from(echo.via == via::AF_XDP)];
            count.fetch_add(1, Relaxed);
            return Ok(());
        }
        moment
            .snapshot
            .members
            .sender(echo.asker())
            .ok_or(Counter::NotAMember)?;
        self.outbox.push_parts(
            self.sockets.to(echo.asker()),
            &[echo_head().as_bytes(), audit::bytes(&echo.returning())],
        );
        Ok(())
    }

    /// Plays the client for `doctor` on a router's machine, whose own packets would not meet XDP.
    pub(super) fn start_trial(
        &mut self,
        moment: &Moment<'_>,
        router: usize,
        body: &[u8],
    ) -> Outcome {
        trial_asker(&Interest::parse(body)?).ok_or(Malformed)?;
        let listen = moment.snapshot.config().routers[router].listen;
        self.outbox.push_parts(self.sockets.to(listen), &[body]);
        Ok(())
    }

    /// Passes the answer to such a trial on, if that is what the datagram is.
    #[cold]
    pub(super) fn end_trial(
        &mut self,
        moment: &Moment<'_>,
        from: SocketAddr,
        datagram: &[u8],
    ) -> Option<()> {
        let (config, members) = (moment.snapshot.config(), &moment.snapshot.members);
        let Sender::Router(index) = members.sender(from)? else {
            return None;
        };
        let frame = LpPacket::parse(datagram).ok()?;
        let asker = trial_asker(&Interest::parse(frame.payload).ok()?)?;
        let is_answer = config.routers[index].listen == from && frame.headers.nack.is_some();
        (is_answer && members.has_ip(asker.ip()))
            .then(|| self.outbox.push_parts(self.sockets.to(asker), &[datagram]))
    }
}

/// The address in the second component of a trial's name.
fn trial_asker(interest: &Interest<'_>) -> Option<SocketAddr> {
    let rest = interest.name.strip_prefix(trial::PREFIX)?;
    let (_, text) = ndn::name::components(rest).next()?;
    std::str::from_utf8(text).ok()?.parse().ok()
}
