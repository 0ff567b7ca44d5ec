//! The slow path of TCP segments: those that do not fit once they are wrapped, and those of open
//! connections whose bucket is now that of a node which the kernel does not send to.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use anyhow::Result;
use datapath::SpillRing;
use router_common::header::Header;
use router_common::reason::Reason;
use router_common::tcp::Segment;
use router_common::tunnel::stage;

use crate::slow_path::SlowPath;

/// How soon the thread sees that it is to end.
const PATIENCE: Duration = Duration::from_millis(50);

/// Dropping it ends the thread.
pub(super) struct Relay {
    stopped: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

impl Relay {
    pub(super) fn start(mut ring: SpillRing, slow_path: Arc<SlowPath>) -> Result<Self> {
        let stopped = Arc::<AtomicBool>::default();
        let run = {
            let stopped = stopped.clone();
            move || {
                while !stopped.load(Relaxed) {
                    ring.read(PATIENCE, |packet, _| {
                        slow_path.count(send(&slow_path, packet));
                    });
                }
            }
        };
        let thread = Some(thread::Builder::new().name("segments".into()).spawn(run)?);
        Ok(Self { stopped, thread })
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.stopped.store(true, Relaxed);
        self.thread.take().map(JoinHandle::join);
    }
}

/// The socket cuts it into IP fragments if it must.
fn send(slow_path: &SlowPath, packet: &[u8]) -> Result<Reason, Reason> {
    let (steering, flow) = (
        slow_path.steering.lock().clone(),
        Segment::of(packet).ok_or(Reason::Malformed)?.flow,
    );
    let config = steering.routes.config();
    let hash = flow.hash(config.seed);
    let node = config.node(steering.node_for(hash).ok_or(Reason::NoNode)?);
    let is_tls = steering.router.https == Some(flow.service_address());
    let header = Header::of_segment(stage::RELAYED, is_tls, hash);
    let sent = slow_path
        .member_socket()
        .send_to(&[header.as_bytes(), packet].concat(), node.listen);
    sent.map(|_| Reason::TcpSteered)
        .map_err(|_| Reason::SendFailed)
}
