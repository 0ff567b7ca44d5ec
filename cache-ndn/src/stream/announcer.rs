//! Tells the other nodes of this one's prefixes.

use std::sync::Arc;
use std::time::{Duration, Instant};

use router_common::header::{Header, kind};
use tokio::time::{sleep, timeout};

use super::Context;

const LONGEST_PAUSE: Duration = Duration::from_millis(180);
/// Makes one announcement of a burst of registrations.
const SHORTEST_PAUSE: Duration = Duration::from_millis(20);

pub(super) async fn run(context: Arc<Context>) {
    loop {
        let page = context.applications.rib.announcement(Instant::now());
        let header = Header::new(kind::PREFIXES, 0);
        for node in context.core.snapshot().peers() {
            // One that is lost is made up for by the next.
            (context.core.sealer()).send(node, &[header.as_bytes(), &page]);
        }
        sleep(SHORTEST_PAUSE).await;
        let _ = timeout(LONGEST_PAUSE, context.routes_changed.notified()).await;
    }
}
