//! Keeps the tunnel's programs in step with the cluster file and the network.

use std::collections::BTreeMap;
use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;

use anyhow::{Context, Result};
use cluster::Config;
use datapath::{Network, SpillRing, TunnelPrograms};
use router_common::maps::LOOPBACK;

use crate::listeners;

pub(crate) struct Kernel {
    pub(crate) programs: TunnelPrograms,
    /// The segments that no socket of this machine wants.
    pub(crate) ring: SpillRing,
    network: Network,
    /// The file whose members and addresses the programs' maps hold.
    admitted: Option<Arc<Config>>,
}

impl Kernel {
    pub(crate) fn load(listen: SocketAddr, listeners: &[TcpListener; 2]) -> Result<Self> {
        let (programs, ring) =
            TunnelPrograms::load(listen, listeners).context("cannot load its programs")?;
        Ok(Self {
            programs,
            ring,
            network: Network::open()?,
            admitted: None,
        })
    }

    fn admit(&mut self, config: &Arc<Config>) -> Result<()> {
        if !(self.admitted.as_ref()).is_some_and(|admitted| Arc::ptr_eq(admitted, config)) {
            let services = config.routers.iter().flat_map(cluster::Router::services);
            let services = services.map(|(address, _)| address.ip());
            self.programs.admit(config.member_ips(), services)?;
            self.admitted = Some(config.clone());
        }
        Ok(())
    }

    /// Segments that come by an interface which it misses reach the node's UDP socket, and still work.
    pub(crate) fn follow(
        &mut self,
        config: &Arc<Config>,
        listen: SocketAddr,
        listeners: &[TcpListener; 2],
    ) -> Result<()> {
        self.admit(config)?;
        let (mut interfaces, mut mtu) = (BTreeMap::new(), u32::MAX);
        let is_steering = |ip| {
            (config.routers.iter()).any(|router| router.own_ip() == ip && router.serves_http())
        };
        for member in config.member_ips() {
            let route = self.network.route(listen.ip(), member);
            let Some(route) = route.filter(|route| !route.is_local) else {
                continue;
            };
            let known = interfaces
                .entry(route.ifindex)
                .or_insert_with(|| self.network.numbered(route.ifindex));
            if let Some(interface) = known.as_ref().filter(|_| is_steering(member)) {
                mtu = mtu.min(route.next_hop(interface, [0; 6]).mtu);
            }
        }
        for listener in listeners {
            listeners::fit(listener, listen.is_ipv6(), mtu as usize)
                .context("the way to a router is too narrow")?;
        }
        let ethernets = interfaces
            .into_values()
            .flatten()
            .filter(|one| one.is_ethernet);
        let wanted: Vec<_> = self
            .network
            .numbered(LOOPBACK)
            .into_iter()
            .chain(ethernets)
            .collect();
        self.programs.attach(&wanted)
    }
}
