//! Finds out whether what the kernel steers arrives and whether replies leave, and steps down if not.
//!
//! Probes cannot tell, since they never pass through XDP. So each node in use is audited: it says
//! how many steered requests it has had, and sends an echo the way that its replies go. This does no
//! I/O.

mod messages;
mod record;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Instant;

use bytemuck::Zeroable;
use cluster::NodeId;
use datapath::{Fault, Reading, Retry, Trouble};
use router_common::audit::{Audit, Echo, ability, flag};
use router_common::header::mapped;
use router_common::maps::sender;

use self::messages::{DETOUR, THROUGH_ROUTER, explain, strain};
use self::record::AuditRecord;

/// The most nodes audited in a round without a suspicion.
const MAX_ROUTINE_AUDITS: usize = 64;
/// Another node's path counts as sound if packets arrived there this few rounds ago.
const RECENT_ROUNDS: u64 = 1;
/// How long a busy node's loss is shown.
const STRAIN_ROUNDS: u64 = 100;
/// Direct echoes in a row that let a node reply directly again.
const ECHOES_TO_TRUST: u32 = 10;

/// One node of the file, in one round.
#[derive(Clone, Debug)]
pub(crate) struct AuditedNode<'a> {
    pub(crate) name: &'a str,
    pub(crate) listen: SocketAddr,
    /// From its last answer to a probe, or 0 if it is down.
    pub(crate) abilities: u8,
    pub(crate) is_local: bool,
    /// Whether the router can send it an echo that it has wrapped as a reply.
    pub(crate) takes_echoes: bool,
    /// The requests sent there by the kernel, and by any path.
    pub(crate) steered: u64,
    pub(crate) traffic: u64,
}

/// What the router must do without.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Restrictions {
    /// The first [`sender`] that may be used.
    pub(crate) sender: u16,
    /// The nodes that only the process may send to.
    pub(crate) detours: Vec<NodeId>,
    /// Whether some node has been told to reply through the router.
    pub(crate) replies_return: bool,
}

/// What can be tested.
#[derive(Clone, Copy)]
pub(crate) struct Scope {
    pub(crate) has_kernel: bool,
    pub(crate) has_direct_replies: bool,
}

#[derive(Clone, Default)]
pub(crate) struct Guard {
    records: Vec<AuditRecord>,
    names: Vec<String>,
    round: u64,
    /// Where the routine audits of the next round start.
    cursor: usize,
    sender: u16,
    /// The loss that `sender` is for, and the node that showed it.
    stepped_down_for: Option<(Fault, String)>,
    /// Since the last change nothing has arrived, so one missing request is enough.
    is_unproven: bool,
    retry: Retry,
    /// By those of [`Fault::OF_ROUTERS`] that audits find.
    pub(crate) faults_found: [u64; 3],
}

impl Guard {
    /// Takes up a file with these nodes. Those that stay keep what is known of them.
    pub(crate) fn follow(&mut self, names: impl Iterator<Item = String>) {
        let names = std::mem::replace(&mut self.names, names.collect());
        let records = std::mem::take(&mut self.records);
        let mut known: BTreeMap<_, _> = names.into_iter().zip(records).collect();
        let record = |name| known.remove(name).unwrap_or_default();
        self.records = self.names.iter().map(record).collect();
    }

    pub(crate) fn restrictions(&self) -> Restrictions {
        let detours = (0..).zip(&self.records);
        Restrictions {
            sender: self.sender,
            detours: detours
                .filter_map(|(id, one)| one.detour.map(|_| id))
                .collect(),
            replies_return: self.records.iter().any(|one| one.no_direct.is_some()),
        }
    }

    pub(crate) fn take_receipt(&mut self, node: NodeId, receipt: Audit) {
        if let Some(record) = self.records.get_mut(usize::from(node)) {
            record.take_receipt(receipt);
        }
    }

    pub(crate) fn take_echo(&mut self, echo: &Echo) {
        if let Some(record) = self
            .records
            .get_mut(usize::from(u16::from_be_bytes(echo.node)))
        {
            record.take_echo(echo);
        }
    }

    /// Ends a round, after which [`Self::restrictions`] may differ.
    pub(crate) fn judge(&mut self, audited_nodes: &[AuditedNode<'_>], now: Instant) {
        self.round += 1;
        let (least, mut losses) = (self.least_missing(), Vec::new());
        for (node, audited) in audited_nodes.iter().enumerate() {
            let record = &mut self.records[node];
            record
                .strained_in
                .take_if(|round| *round + STRAIN_ROUNDS < self.round);
            if audited.abilities & ability::AUDITS == 0 {
                record.lose_touch();
            }
            let Some(readings) = record.read(audited.steered, least) else {
                continue;
            };
            let paths = [
                (Fault::Requests, readings.requests),
                (Fault::Replies, readings.frames),
            ];
            for (fault, reading) in paths {
                match reading {
                    Reading::Arriving | Reading::Strained => {
                        record.arrived_in[fault as usize] = Some(self.round);
                    }
                    Reading::Lost => losses.push((node, fault)),
                    Reading::Unsure => {}
                }
            }
            if readings.requests == Reading::Strained
                && record.strained_in.replace(self.round).is_none()
            {
                let trouble = strain(audited.name);
                tracing::warn!(cure = trouble.cure, "{}", trouble.cause);
            }
            self.is_unproven &= readings.requests != Reading::Arriving || audited.is_local;
            self.judge_direct(node, readings.direct);
        }
        for &(node, fault) in &losses {
            if self.step_down(audited_nodes, node, fault, now) {
                break;
            }
        }
        if self.retry.is_due(now) {
            tracing::info!("trying the kernel's own path again");
            (self.sender, self.stepped_down_for) = (sender::XDP, None);
            self.records.iter_mut().for_each(|one| one.detour = None);
            self.is_unproven = true;
        }
    }

    /// The tables have just changed, so what was sent until now says nothing of them.
    pub(crate) fn start_anew(&mut self, audited_nodes: &[AuditedNode<'_>]) {
        for (record, audited) in self.records.iter_mut().zip(audited_nodes) {
            record.excuse(audited.steered);
        }
    }

    /// One request can be lost by chance, but hardly the last one to each of two nodes.
    fn least_missing(&self) -> u64 {
        let short = self.records.iter().filter(|one| one.requests.missing() > 0);
        if self.is_unproven || short.count() > 1 {
            1
        } else {
            2
        }
    }

    /// Says whether the step was for all nodes.
    fn step_down(
        &mut self,
        audited_nodes: &[AuditedNode<'_>],
        node: usize,
        fault: Fault,
        now: Instant,
    ) -> bool {
        if self.sender == sender::PROCESS || self.records[node].detour.is_some() {
            return false;
        }
        let is_sound = |(record, audited): (&AuditRecord, &AuditedNode<'_>)| {
            let round = record.arrived_in[fault as usize];
            !audited.is_local
                && audited.name != audited_nodes[node].name
                && round.is_some_and(|round| round + RECENT_ROUNDS >= self.round)
        };
        let is_alone =
            audited_nodes[node].is_local || self.records.iter().zip(audited_nodes).any(is_sound);
        let name = &self.names[node];
        let trouble = if is_alone {
            self.records[node].detour = Some(fault);
            explain(fault, name, DETOUR)
        } else {
            (self.sender, self.is_unproven) = (self.sender + 1, true);
            self.stepped_down_for = Some((fault, name.clone()));
            explain(fault, name, self.remedy())
        };
        self.faults_found[fault as usize] += 1;
        let retry_seconds = self.retry.schedule(now).as_secs();
        tracing::warn!(cure = trouble.cure, retry_seconds, "{}", trouble.cause);
        !is_alone
    }

    /// The echoes go on while direct replies are off, so trying those again loses nothing.
    fn judge_direct(&mut self, node: usize, reading: Reading) {
        let (record, name) = (&mut self.records[node], &self.names[node]);
        let is_missing = record.direct.meter.missing() > 0;
        record.witness += usize::from(is_missing);
        record.no_direct = match (record.no_direct, reading) {
            (None, Reading::Lost) => {
                let trouble = explain(Fault::DirectReplies, name, THROUGH_ROUTER);
                tracing::warn!(cure = trouble.cure, "{}", trouble.cause);
                self.faults_found[Fault::DirectReplies as usize] += 1;
                Some(0)
            }
            (Some(run), Reading::Arriving) if run + 1 == ECHOES_TO_TRUST => {
                tracing::info!(node = name, "direct replies arrive again");
                None
            }
            (Some(run), Reading::Arriving) => Some(run + 1),
            (Some(_), _) if is_missing => Some(0),
            (unchanged, _) => unchanged,
        };
    }

    fn remedy(&self) -> &'static str {
        if self.sender == sender::TC {
            "the kernel sends through the network stack"
        } else {
            "every request takes the slow path"
        }
    }

    /// What it has stepped down for.
    pub(crate) fn troubles(&self) -> Vec<Trouble> {
        let whole = self.stepped_down_for.iter();
        let whole = whole.map(|(fault, node)| explain(*fault, node, self.remedy()));
        let of_nodes = self
            .records
            .iter()
            .zip(&self.names)
            .flat_map(|(one, name)| {
                let detour = (one.detour).map(|fault| (fault, DETOUR));
                let no_direct = one
                    .no_direct
                    .map(|_| (Fault::DirectReplies, THROUGH_ROUTER));
                let all = detour.into_iter().chain(no_direct);
                let all = all.map(|(fault, remedy)| explain(fault, name, remedy));
                all.chain(one.strained_in.map(|_| strain(name)))
            });
        whole.chain(of_nodes).collect()
    }

    /// The audits to send now. An idle cluster gets none.
    pub(crate) fn audits(
        &mut self,
        audited_nodes: &[AuditedNode<'_>],
        scope: Scope,
    ) -> Vec<(NodeId, Audit)> {
        let is_able = |one: &&AuditedNode<'_>| one.abilities & ability::WITNESSES != 0;
        let witnesses: Vec<_> = audited_nodes
            .iter()
            .filter(is_able)
            .map(|one| one.listen)
            .collect();
        let (least, count, mut routine) = (self.least_missing(), audited_nodes.len(), 0);
        let mut audits = Vec::new();
        for node in (0..count).cycle().skip(self.cursor).take(count) {
            let (record, audited) = (&mut self.records[node], &audited_nodes[node]);
            if !scope.has_direct_replies {
                record.no_direct = None;
            }
            let is_steered =
                scope.has_kernel && self.sender != sender::PROCESS && record.detour.is_none();
            let tests_direct = scope.has_direct_replies && is_able(&audited);
            let is_suspect = record.no_direct.is_some() != record.knows_no_direct
                || (is_steered && record.requests.missing() >= least)
                || (is_steered && record.frames.meter.missing() > 0)
                || (tests_direct
                    && record.no_direct.is_none()
                    && record.direct.meter.missing() > 0);
            let is_due = (is_steered || tests_direct)
                && (!record.has_receipt() || record.traffic != audited.traffic)
                && routine < MAX_ROUTINE_AUDITS;
            if audited.abilities & ability::AUDITS == 0 || !(is_suspect || is_due) {
                continue;
            }
            if !is_suspect {
                (routine, self.cursor) = (routine + 1, node + 1);
            }
            let others = witnesses
                .iter()
                .cycle()
                .skip(record.witness % witnesses.len().max(1));
            let witness = others
                .take(witnesses.len())
                .find(|one| one.ip() != audited.listen.ip());
            let witness = witness.unwrap_or(&audited.listen);
            let bit = |is_set: bool, bit: u8| if is_set { bit } else { 0 };
            record.traffic = audited.traffic;
            let audit = Audit {
                sequence: record.next_sequence().to_be_bytes(),
                steered: audited.steered.to_be_bytes(),
                witness_ip: mapped(witness.ip()),
                witness_port: witness.port().to_be_bytes(),
                node: (node as NodeId).to_be_bytes(),
                flags: bit(tests_direct, flag::TEST_DIRECT)
                    | bit(is_steered && audited.takes_echoes, flag::TEST_FRAME)
                    | bit(record.no_direct.is_some(), flag::NO_DIRECT),
                ..Audit::zeroed()
            };
            audits.push((node as NodeId, audit));
        }
        audits
    }
}
