//! Latency on meshes and rings.

use anyhow::{Result, ensure};
use clap::value_parser;
use output::Row;

use crate::flags::{milliseconds, share};
use crate::model::{Delays, Egress};
use crate::topology::Network;

/// The mean latency of symmetric hash-routing in a full mesh
#[derive(Clone, Debug, clap::Args)]
#[command(after_help = "Example:
  hashroute model mesh --routers 64 --egresses 8 --hit-ratio 0.2,0.4,0.6")]
pub(super) struct MeshArgs {
    #[command(flatten)]
    shape: ShapeArgs,
    /// Routers that each reach every origin [default: each object is behind one router]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..))]
    egresses: Option<u32>,
}

/// The mean latency of symmetric hash-routing in a ring with one egress
#[derive(Clone, Debug, clap::Args)]
#[command(after_help = "Example:
  hashroute model ring --routers 12 --hit-ratio 40% --link-delay 0.5")]
pub(super) struct RingArgs {
    #[command(flatten)]
    shape: ShapeArgs,
}

#[derive(Clone, Debug, clap::Args)]
struct ShapeArgs {
    /// Routers, each with a cache and the same demand
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..))]
    routers: u32,
    /// The hit ratio of all caches together, as `model che` gives it
    #[arg(long, value_name = "SHARE", value_delimiter = ',', required = true, value_parser = share)]
    hit_ratio: Vec<f64>,
    /// One-way delay of each link
    #[arg(long, value_name = "MS", default_value_t = 2.0, value_parser = milliseconds)]
    link_delay: f64,
    /// One-way delay from an origin to its router
    #[arg(long, value_name = "MS", default_value_t = Network::ORIGIN_DELAY_MS, value_parser = milliseconds)]
    origin_delay: f64,
    /// One-way delay from a client to its router
    #[arg(long, value_name = "MS", default_value_t = 0.0, value_parser = milliseconds)]
    access_delay: f64,
}

impl ShapeArgs {
    fn rows(&self, latency_ms: impl Fn(Delays, f64) -> f64) -> Vec<Row> {
        let delays = Delays {
            access_ms: self.access_delay,
            link_ms: self.link_delay,
            origin_ms: self.origin_delay,
        };
        let row = |&hits: &f64| {
            Row::default()
                .with("hit_ratio", hits)
                .with("mean_latency_ms", latency_ms(delays, hits))
        };
        self.hit_ratio.iter().map(row).collect()
    }
}

impl MeshArgs {
    pub(super) fn rows(&self) -> Result<Vec<Row>> {
        let routers = self.shape.routers;
        ensure!(
            self.egresses <= Some(routers),
            "--egresses cannot be more than the {routers} routers"
        );
        let egress = self.egresses.map_or(Egress::PerObject, Egress::AnyOf);
        Ok(self
            .shape
            .rows(|delays, hits| delays.mesh_ms(routers, egress, hits)))
    }
}

impl RingArgs {
    pub(super) fn rows(&self) -> Vec<Row> {
        self.shape
            .rows(|delays, hits| delays.ring_ms(self.shape.routers, hits))
    }
}
