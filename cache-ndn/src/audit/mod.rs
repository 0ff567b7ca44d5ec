//! A node's part in finding out whether paths work: probes, audits, echoes and trials.

mod auditor;
pub(crate) mod probe;
pub(crate) mod trial;
pub(crate) mod xsk_guard;

pub(crate) use auditor::Auditor;
