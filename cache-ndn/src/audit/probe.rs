//! Answers other members' health probes.

use std::net::SocketAddr;

use cache_node::Lifecycle;
use cluster::Sender;
use router_common::audit::ability;
use router_common::header::{Header, kind};

use crate::batch::Batch;
use crate::transport::Transport;

/// Gives the prober, if it can return the echoes that test this shard's `AF_XDP` sockets.
pub(crate) fn answer(
    transport: &mut Transport,
    batch: &Batch<'_>,
    lifecycle: &Lifecycle,
    sender: Sender,
    from: SocketAddr,
    body: &[u8],
) -> Option<SocketAddr> {
    let prober = match sender {
        Sender::Node(_) => from,
        Sender::Router(_) if !lifecycle.is_settled() => return None,
        Sender::Router(index) => batch.snapshot.config().routers[index].member_address(),
    };
    let path = transport.reply_path(prober);
    let can_witness = path.is_some_and(|path| !path.is_listen_local);
    let answer = [
        u8::from(!lifecycle.is_stopping()),
        ability::AUDITS | ability::INVALIDATIONS | (u8::from(can_witness) * ability::WITNESSES),
    ];
    // An earlier release takes any longer answer for a goodbye.
    let does_audit = body.first().is_some_and(|own| own & ability::AUDITS != 0);
    if !does_audit {
        path.inspect(|path| path.refuse_direct(false));
    }
    let header = Header::new(kind::PROBE_ACK, 0);
    transport.send_to_member(
        prober,
        &[header.as_bytes(), &answer[..=usize::from(does_audit)]],
    );
    let is_remote = prober.ip() != transport.address().ip();
    (does_audit && is_remote && transport.xsks().is_some()).then_some(prober)
}
