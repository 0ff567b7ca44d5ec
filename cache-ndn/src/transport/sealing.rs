//! Sends to other members, under a seal if the cluster has a secret.

use std::net::SocketAddr;

use super::Transport;
use crate::packet::Payload;

impl Transport {
    /// Sends a member a datagram of these parts, the first of which is its header.
    #[inline]
    pub(crate) fn send_to_member(&mut self, member: SocketAddr, parts: &[&[u8]]) {
        let head = |out: &mut Vec<u8>| parts.iter().for_each(|part| out.extend_from_slice(part));
        self.send_payload_to_member(member, head, Payload::Borrowed(&[]));
    }

    /// Sends a member what `head` writes, then the payload. Only a seal makes it copy a stored one.
    #[inline]
    pub(crate) fn send_payload_to_member(
        &mut self,
        member: SocketAddr,
        head: impl FnOnce(&mut Vec<u8>),
        payload: Payload<'_>,
    ) {
        let target = self.to(member);
        if !self.sealer.is_sealing() {
            return self.send_payload(target, head, payload);
        }
        self.scratch.clear();
        head(&mut self.scratch);
        self.scratch.extend_from_slice(payload.bytes());
        if self.sealer.seal(member, &mut self.scratch) {
            self.outbox.push_parts(target, &[&self.scratch]);
        }
    }

    /// A datagram for a member, to be sent by another way than the node's own socket. There is none
    /// while that member has no session.
    pub(crate) fn sealed(&self, member: SocketAddr, mut datagram: Vec<u8>) -> Option<Vec<u8>> {
        self.sealer.seal(member, &mut datagram).then_some(datagram)
    }
}
