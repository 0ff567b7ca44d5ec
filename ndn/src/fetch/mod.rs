//! Fetches an object: finds how its packets are named, then keeps a window of Interests in flight.

mod answer;
mod convention;
mod discovery;
mod error;
mod link;
mod pipeline;
mod reorder;
mod request;
mod rtt;
mod window;

use std::io::{self, Write};
use std::net::SocketAddr;
use std::time::Duration;

use crate::Name;
use discovery::Found;
pub use error::FetchError;
use link::Link;
use pipeline::Pipeline;
use rtt::RttEstimator;

/// How far a fetch has come.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Progress {
    /// Segments written.
    pub segments: u64,
    /// Segments in all, once known.
    pub total_segments: Option<u64>,
    /// Bytes written.
    pub bytes: u64,
    /// Interests that the pipeline sent again.
    pub retransmissions: u64,
    /// Times that the congestion window was halved.
    pub window_decreases: u64,
}

/// A connection to a router, node or origin.
pub struct Fetcher {
    link: Link,
    rtt: RttEstimator,
    window: usize,
    patience: Duration,
}

impl Fetcher {
    /// Keeps up to `window` Interests in flight, and gives up on one after `patience`.
    pub fn connect(server: SocketAddr, window: usize, patience: Duration) -> io::Result<Self> {
        Ok(Self {
            link: Link::connect(server)?,
            rtt: RttEstimator::default(),
            window: window.max(1),
            patience,
        })
    }

    /// Writes the object to `out`. A name that does not end in a version gets the newest one, and
    /// one that ends in a segment or an implicit digest gets that one packet's content.
    ///
    /// After an error, `out` may hold the start of the object.
    pub fn fetch(
        &mut self,
        name: &Name,
        out: &mut impl Write,
        mut report: impl FnMut(Progress),
    ) -> Result<Progress, FetchError> {
        match discovery::discover(self, name)? {
            Found::Segments(segments) => Pipeline::new(self, segments).run(out, report),
            Found::Unsegmented(content) => {
                out.write_all(&content)?;
                let progress = Progress {
                    segments: 1,
                    total_segments: Some(1),
                    bytes: content.len() as u64,
                    ..Progress::default()
                };
                report(progress);
                Ok(progress)
            }
        }
    }
}
