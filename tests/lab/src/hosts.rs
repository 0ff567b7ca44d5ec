//! The machines of a lab, and the switch between them.

use std::collections::BTreeMap;
use std::net::IpAddr;

use anyhow::{Context, Result};
use cluster::{Config, OriginUrl};

use crate::{Guest, Namespace};

/// A namespace for each address.
#[derive(Default)]
pub struct Hosts {
    by_ip: BTreeMap<IpAddr, Namespace>,
    /// It holds the bridge `br0`, with a port for each host.
    switch: Option<Namespace>,
    /// The addresses that those ports are named after.
    plugged: Vec<IpAddr>,
}

impl Hosts {
    /// A switch with a host for the client and for each member and NDN origin of `config`.
    pub fn for_cluster(config: &Config, client: IpAddr) -> Result<Self> {
        let mut hosts = Self::for_members(config, client)?;
        for ip in origin_ips(config) {
            hosts.plug(ip, "eth0")?;
        }
        Ok(hosts)
    }

    /// The same, but the client has the origins' addresses too, so that one process can play both.
    pub fn with_origins_at_client(config: &Config, client: IpAddr) -> Result<Self> {
        let mut hosts = Self::for_members(config, client)?;
        let host = hosts.get(client);
        for ip in origin_ips(config) {
            if hosts.by_ip.insert(ip, host.clone()).is_none() {
                host.run(&format!("ip address add {ip} dev eth0"))?;
            }
        }
        Ok(hosts)
    }

    /// As [`Self::for_cluster`], but the addresses in `inside` are left to a guest, whose bridge is
    /// joined to the switch. Commands for those addresses run on the client.
    pub fn around_guest(
        config: &Config,
        client: IpAddr,
        guest: &Guest,
        inside: &[IpAddr],
    ) -> Result<Self> {
        let mut hosts = Self::default();
        hosts.plug(client, "eth0")?;
        for &ip in inside {
            hosts.insert(ip, &hosts.get(client));
        }
        for ip in config.member_ips().chain(origin_ips(config)) {
            hosts.plug(ip, "eth0")?;
        }
        // That of an earlier lab may linger.
        guest.hypervisor.run("ip link del uplink").ok();
        guest
            .hypervisor
            .connect("uplink", hosts.switch()?, "guest")?;
        hosts
            .switch()?
            .run("ip link set guest mtu 9000 master br0")?;
        // Checksums are finished on the way out, as a real card would do it.
        guest
            .hypervisor
            .run("ip link set uplink mtu 9000 master br0\nethtool -K uplink tx off")?;
        Ok(hosts)
    }

    fn for_members(config: &Config, client: IpAddr) -> Result<Self> {
        let mut hosts = Self::default();
        for router in &config.routers {
            hosts.plug(router.own_ip(), &router.interface)?;
        }
        for ip in config.member_ips().chain([client]) {
            hosts.plug(ip, "eth0")?;
        }
        Ok(hosts)
    }

    /// Gives `ip` a new host on the switch, from which every address is on the link. Does nothing
    /// for an address that has one, or for loopback.
    pub fn plug(&mut self, ip: IpAddr, interface: &str) -> Result<()> {
        if ip.is_loopback() || self.by_ip.contains_key(&ip) {
            return Ok(());
        }
        if self.switch.is_none() {
            self.switch = Some(Namespace::with_bridge()?);
        }
        let (host, port) = (Namespace::new()?, port(ip));
        host.connect(interface, self.switch()?, &port)?;
        self.switch()?
            .run(&format!("ip link set {port} master br0"))?;
        let family = if ip.is_ipv4() { "-4" } else { "-6" };
        host.run(&format!(
            "ip address add {ip} dev {interface}\nip {family} route add default dev {interface}"
        ))?;
        self.insert(ip, &host);
        self.plugged.push(ip);
        Ok(())
    }

    /// Notes a host that was wired by hand.
    pub fn insert(&mut self, ip: IpAddr, host: &Namespace) {
        self.by_ip.insert(ip, host.clone());
    }

    /// The host with this address. For loopback, it is this machine.
    pub fn get(&self, ip: IpAddr) -> Namespace {
        assert!(
            ip.is_loopback() || self.by_ip.contains_key(&ip),
            "no host has {ip}"
        );
        self.by_ip.get(&ip).cloned().unwrap_or_default()
    }

    /// Runs `script` in the switch, with `PORT` standing for the port of the host at `ip`.
    pub fn at_port(&self, ip: IpAddr, script: &str) -> Result<String> {
        self.switch()?.run(&script.replace("PORT", &port(ip)))
    }

    /// Sets the MTU of every link to the switch. Each host's interface must be `eth0`.
    pub fn set_mtu(&self, mtu: u32) -> Result<()> {
        self.plugged.iter().try_for_each(|&ip| {
            self.get(ip).run(&format!("ip link set eth0 mtu {mtu}"))?;
            self.at_port(ip, &format!("ip link set PORT mtu {mtu}"))
                .map(drop)
        })
    }

    fn switch(&self) -> Result<&Namespace> {
        self.switch.as_ref().context("this lab has no switch")
    }
}

fn port(ip: IpAddr) -> String {
    let bits = match ip {
        IpAddr::V4(ip) => ip.to_bits().into(),
        IpAddr::V6(ip) => ip.to_bits(),
    };
    format!("p{:x}", bits % 0xFF_FFFF_FFFF_FFFB)
}

fn origin_ips(config: &Config) -> impl Iterator<Item = IpAddr> {
    config.origins.iter().filter_map(|origin| match origin.url {
        OriginUrl::Udp(address) => Some(address.ip()),
        OriginUrl::Http(ref url) => url.host().trim_matches(['[', ']']).parse().ok(),
    })
}
