//! The traffic-control program as a classic filter, for kernels before 6.6, which have no links for it.
//!
//! A filter stays until it is removed, so it needs no pin.

use anyhow::Result;
use aya::programs::tc::{
    NlOptions, SchedClassifierLink, TcAttachOptions, TcHandle, qdisc_add_clsact,
};
use aya::programs::{Link, SchedClassifier, TcAttachType};

/// Late among an operator's own filters, and the same in every process, so that each finds it.
const PRIORITY: u16 = 0xF048;
const HANDLE: TcHandle = TcHandle::new(0, 1);

fn existing(interface: &str) -> std::io::Result<SchedClassifierLink> {
    SchedClassifierLink::attached(interface, TcAttachType::Ingress, PRIORITY, HANDLE, None)
}

/// Has `program` run on the interface, in place of any earlier one.
pub(super) fn attach(program: &mut SchedClassifier, interface: &str) -> Result<()> {
    let id = program.attach_to_link(existing(interface)?).or_else(|_| {
        // It may be there already, and if not the next call says so.
        let _ = qdisc_add_clsact(interface);
        let options = TcAttachOptions::Netlink(NlOptions {
            priority: PRIORITY,
            handle: HANDLE,
            classid: None,
        });
        program.attach_with_options(interface, TcAttachType::Ingress, options)
    })?;
    // Dropping it would remove the filter.
    std::mem::forget(program.take_link(id)?);
    Ok(())
}

/// Removes the filter from the interface with this index. Says whether there was one.
pub(super) fn remove(index: u32) -> bool {
    let name = nix::net::if_::if_indextoname(index).ok();
    let link = name.and_then(|name| existing(name.to_str().ok()?).ok());
    link.is_some_and(|link| link.detach().is_ok())
}
