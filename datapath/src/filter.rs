//! A traffic-control program as a classic filter, for kernels before 6.6, which have no links for it.
//!
//! A filter stays until it is removed, so it needs no pin.

use anyhow::Result;
use aya::programs::tc::{
    NlOptions, SchedClassifierLink, TcAttachOptions, TcHandle, qdisc_add_clsact,
};
use aya::programs::{Link, SchedClassifier, TcAttachType};

/// Late among an operator's own filters.
const PRIORITY: u16 = 0xF048;

/// One member's place among an interface's filters. It is the same in each of its processes, so that
/// each finds what an earlier one has left.
#[derive(Clone, Copy)]
pub struct Filter(TcHandle);

impl Filter {
    /// That of the interface's router.
    pub const OF_ROUTER: Self = Self(TcHandle::new(0, 1));

    /// That of the node which listens on this address.
    pub(crate) fn of_node(listen: std::net::SocketAddr) -> Self {
        let ip = router_common::header::mapped(listen.ip());
        Self(TcHandle::new(
            listen.port(),
            u16::from_be_bytes([ip[14], ip[15]]),
        ))
    }

    fn existing(self, interface: &str) -> std::io::Result<SchedClassifierLink> {
        SchedClassifierLink::attached(interface, TcAttachType::Ingress, PRIORITY, self.0, None)
    }

    /// Has `program` run on the interface, in place of any earlier one.
    pub fn attach(self, program: &mut SchedClassifier, interface: &str) -> Result<()> {
        let id = program
            .attach_to_link(self.existing(interface)?)
            .or_else(|_| {
                // It may be there already, and if not the next call says so.
                let _ = qdisc_add_clsact(interface);
                let options = TcAttachOptions::Netlink(NlOptions {
                    priority: PRIORITY,
                    handle: self.0,
                    classid: None,
                });
                program.attach_with_options(interface, TcAttachType::Ingress, options)
            })?;
        // Dropping it would remove the filter.
        std::mem::forget(program.take_link(id)?);
        Ok(())
    }

    /// Removes it from the interface with this index. Says whether it was there.
    pub fn remove(self, index: u32) -> bool {
        let name = nix::net::if_::if_indextoname(index).ok();
        let link = name.and_then(|name| self.existing(name.to_str().ok()?).ok());
        link.is_some_and(|link| link.detach().is_ok())
    }
}
