//! Answers routers' audits, and sends and returns the echoes that test the paths of replies.

use std::net::SocketAddr;
use std::sync::LazyLock;
use std::sync::atomic::Ordering::Relaxed;

use ndn::Malformed;
use ndn::link::Headers;
use router_common::audit::{self, Audit, Echo, flag, via};
use router_common::header::{Header, kind};

use crate::batch::Batch;
use crate::counters::Outcome;
use crate::face::steered::SteeredFace;
use crate::mailbox::{Message, OpenAudit};
use crate::shard_handle::Shards;
use crate::transport::{Target, Transport};

/// Tells this process's counts from those of an earlier one.
static EPOCH: LazyLock<u64> = LazyLock::new(|| fastrand::u64(..));

fn datagram_of(echo: &Echo) -> Vec<u8> {
    [Header::new(kind::ECHO, 0).as_bytes(), audit::bytes(echo)].concat()
}

pub(crate) struct Auditor<'a> {
    shards: &'a Shards,
    /// The requests that each router's kernel has steered to this shard, by its place in the file.
    arrivals: Vec<u64>,
}

impl<'a> Auditor<'a> {
    pub(crate) fn new(shards: &'a Shards) -> Self {
        Self {
            shards,
            arrivals: Vec::new(),
        }
    }

    /// Notes a request that the kernel of the router with this index has steered here.
    #[inline]
    pub(crate) fn count_arrival(&mut self, router: usize) {
        if router >= self.arrivals.len() {
            self.arrivals.resize(router + 1, 0);
        }
        self.arrivals[router] += 1;
    }

    /// Sends a router's audit round the shards. The node's kernel has had `segments` from that router.
    pub(crate) fn start(
        &self,
        batch: &Batch<'_>,
        router: usize,
        header: &Header,
        body: &[u8],
        segments: u64,
    ) -> Outcome {
        let audit: Audit = audit::read(body).ok_or(Malformed)?;
        batch.member(audit.witness())?;
        batch.member(header.client())?;
        let ingress = batch.snapshot.config().routers[router].member_address();
        let face = SteeredFace {
            ingress,
            header: *header,
        };
        let open = OpenAudit {
            router,
            face,
            audit,
            arrived: segments,
            shards_seen: 0,
        };
        (self.shards).post(self.shards.own_index, Message::Audit(Box::new(open)))
    }

    /// Adds this shard's count. The last shard sends the receipt.
    pub(crate) fn add_to(
        &self,
        transport: &mut Transport,
        batch: &Batch<'_>,
        mut open: Box<OpenAudit>,
    ) -> Outcome {
        open.arrived += self.arrivals.get(open.router).copied().unwrap_or(0);
        open.shards_seen += 1;
        let count = self.shards.all.len();
        if open.shards_seen < count {
            return (self.shards).post((self.shards.own_index + 1) % count, Message::Audit(open));
        }
        let receipt = Audit {
            arrived: open.arrived.to_be_bytes(),
            // A router that moves in the file takes on another's count.
            epoch: EPOCH.wrapping_add(open.router as u64).to_be_bytes(),
            flags: test_replies(transport, batch, &open),
            ..open.audit
        };
        let header = Header::new(kind::RECEIPT, 0);
        transport.send_to_member(
            open.face.ingress,
            &[header.as_bytes(), audit::bytes(&receipt)],
        );
        Ok(())
    }

    /// Tells the guard of `af_xdp` of a member that returns echoes.
    pub(crate) fn note_witness(&self, witness: SocketAddr) {
        *self.shards.all[0].xsk.witness.lock() = Some(witness);
    }

    /// Sends one echo through `AF_XDP` and one by the socket.
    pub(crate) fn test_xsk(transport: &mut Transport, batch: &Batch<'_>, witness: SocketAddr) {
        let own = transport.address();
        let [test, control] =
            [via::AF_XDP, via::SOCKET].map(|way| datagram_of(&Echo::new(own, [0; 2], way)));
        if let Some(test) = transport.sealed(witness, test)
            && (transport.xsks())
                .is_some_and(|xsks| xsks.send(own, witness, [&test, &[]], batch.now))
        {
            transport.send_to_member(witness, &[&control]);
        }
    }

    /// Counts one of this node's own echoes, or returns another member's.
    pub(crate) fn take_echo(
        &self,
        transport: &mut Transport,
        batch: &Batch<'_>,
        body: &[u8],
    ) -> Outcome {
        let echo: Echo = audit::read(body).ok_or(Malformed)?;
        if echo.is_returning != 0 {
            let count = &self.shards.own().xsk.echoes[usize::from(echo.via == via::AF_XDP)];
            count.fetch_add(1, Relaxed);
            return Ok(());
        }
        batch.member(echo.asker())?;
        transport.send_to_member(echo.asker(), &[&datagram_of(&echo.returning())]);
        Ok(())
    }
}

/// Sends the echoes that an audit asks for, and gives the flags of its receipt.
fn test_replies(transport: &mut Transport, batch: &Batch<'_>, open: &OpenAudit) -> u8 {
    let OpenAudit { face, audit, .. } = open;
    let Some(path) = transport.reply_path(face.ingress) else {
        return 0;
    };
    path.refuse_direct(audit.flags & flag::NO_DIRECT != 0);
    let replies_directly = path.direct_for(&face.header).is_some();
    let echo = |way| datagram_of(&Echo::new(face.ingress, audit.node, way));
    if let Some(direct) = path.direct_for_echoes()
        && audit.flags & flag::TEST_DIRECT != 0
    {
        transport.send_to_member(audit.witness(), &[&echo(via::SOCKET)]);
        if let Some(socket) = direct.udp
            && let Some(echo) = transport.sealed(audit.witness(), echo(via::DIRECT))
        {
            transport.send_by(Target::new(socket, audit.witness()), &[&echo]);
        }
    }
    if audit.flags & flag::TEST_FRAME == 0 || replies_directly {
        return audit.flags & !flag::TEST_FRAME;
    }
    if let Some(echo) = transport.sealed(face.header.client(), echo(via::FRAME)) {
        // From the router's own address, since this machine may have the one that clients use.
        face.send_to_xdp(transport, batch, face.ingress, &Headers::default(), &echo);
    }
    audit.flags
}
