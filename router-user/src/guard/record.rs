//! What a router has sent one node, and what has come of it.

use datapath::{Fault, LossMeter, Reading};
use router_common::audit::{Audit, Echo, flag, via};

/// One echo can be lost by chance, and another costs only a round.
const LEAST_ECHOES: u64 = 2;

/// The echoes that have gone one way.
#[derive(Clone, Copy, Default)]
pub(super) struct Echoes {
    sent: u64,
    back: u64,
    pub(super) meter: LossMeter,
}

impl Echoes {
    fn read(&mut self) -> Reading {
        self.meter.read([self.sent; 2], self.back, LEAST_ECHOES)
    }

    fn excuse(&mut self) {
        self.meter.excuse(self.sent);
    }
}

/// What a receipt says of each path.
pub(super) struct Readings {
    pub(super) requests: Reading,
    pub(super) frames: Reading,
    pub(super) direct: Reading,
}

#[derive(Clone, Default)]
pub(super) struct AuditRecord {
    /// The sequence numbers of the last audit and the last receipt.
    asked: u64,
    answered: u64,
    epoch: Option<[u8; 8]>,
    /// The newest receipt that has not been read.
    receipt: Option<Audit>,
    /// The requests sent by any path when the last audit was.
    pub(super) traffic: u64,
    pub(super) requests: LossMeter,
    pub(super) frames: Echoes,
    pub(super) direct: Echoes,
    /// The last rounds in which requests and frames arrived.
    pub(super) arrived_in: [Option<u64>; 2],
    /// The last round in which it was found to miss much of a heavy load.
    pub(super) strained_in: Option<u64>,
    /// Which of the possible witnesses is used.
    pub(super) witness: usize,
    /// Why its requests take the slow path, if only its own do.
    pub(super) detour: Option<Fault>,
    /// While it must reply through the router: the direct echoes that have since come back in a row.
    pub(super) no_direct: Option<u32>,
    /// What the node last confirmed of that.
    pub(super) knows_no_direct: bool,
}

impl AuditRecord {
    pub(super) fn next_sequence(&mut self) -> u64 {
        self.asked += 1;
        self.asked
    }

    pub(super) fn has_receipt(&self) -> bool {
        self.epoch.is_some()
    }

    pub(super) fn take_receipt(&mut self, receipt: Audit) {
        let sequence = u64::from_be_bytes(receipt.sequence);
        if !(self.answered + 1..=self.asked).contains(&sequence) {
            return;
        }
        // If an audit was lost too, the steered path is not to blame.
        let is_whole = sequence == self.answered + 1;
        if self.epoch.replace(receipt.epoch) != Some(receipt.epoch) || !is_whole {
            self.forget();
        }
        self.frames.sent += u64::from(receipt.flags & flag::TEST_FRAME != 0);
        self.knows_no_direct = receipt.flags & flag::NO_DIRECT != 0;
        (self.answered, self.receipt) = (sequence, Some(receipt));
    }

    pub(super) fn take_echo(&mut self, echo: &Echo) {
        match echo.via {
            via::SOCKET => self.direct.sent += 1,
            via::DIRECT => self.direct.back += 1,
            via::FRAME => self.frames.back += 1,
            _ => {}
        }
    }

    /// Reads the newest receipt, given the requests that the kernel has steered by now.
    pub(super) fn read(&mut self, steered: u64, least: u64) -> Option<Readings> {
        let receipt = self.receipt.take()?;
        let [then, arrived] = [receipt.steered, receipt.arrived].map(u64::from_be_bytes);
        Some(Readings {
            requests: self.requests.read([then, steered], arrived, least),
            frames: self.frames.read(),
            direct: self.direct.read(),
        })
    }

    /// Holds nothing against what the kernel has sent so far.
    pub(super) fn excuse(&mut self, steered: u64) {
        self.requests.excuse(steered);
        self.frames.excuse();
    }

    /// Starts counting anew with the next receipt.
    pub(super) fn forget(&mut self) {
        self.requests = LossMeter::default();
        self.frames.meter = LossMeter::default();
        self.direct.meter = LossMeter::default();
    }

    pub(super) fn lose_touch(&mut self) {
        (self.epoch, self.receipt) = (None, None);
    }
}
