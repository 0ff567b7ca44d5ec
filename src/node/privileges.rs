//! The packaged unit grants every node what `af_xdp` and the tunnel need, and a node with neither
//! gives that up.

use anyhow::{Context, Result};
use rustix::thread::{CapabilitySet, capabilities, set_capabilities};

const FOR_BPF: CapabilitySet = CapabilitySet::BPF
    .union(CapabilitySet::PERFMON)
    .union(CapabilitySet::NET_ADMIN);

/// Call this before any thread starts, since each has capabilities of its own. Root is left as it is,
/// and so is a node that was given only some of them, for another purpose.
pub(super) fn shed_those_of_bpf() -> Result<()> {
    let mut own = capabilities(None)?;
    if nix::unistd::geteuid().is_root() || !own.permitted.contains(FOR_BPF) {
        return Ok(());
    }
    for set in [&mut own.effective, &mut own.permitted, &mut own.inheritable] {
        set.remove(FOR_BPF);
    }
    set_capabilities(None, own).context("cannot give up the capabilities that BPF needs")
}
