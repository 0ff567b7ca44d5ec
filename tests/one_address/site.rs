//! Labs whose routers have the one address.

use std::net::{IpAddr, SocketAddr};
use std::ops::{Deref, DerefMut};

use cluster::{Config, Router};
use lab::{Family, Hosts, Lab, Namespace};
use testkit::{Signal, wait_until};

use crate::web::{self, ORIGIN_PORT, Web};

const BINARY: &str = env!("CARGO_BIN_EXE_hashroute");
const CLIENTS: u8 = 1;
const SERVICE: u8 = 9;

pub(crate) struct Site {
    lab: Lab,
    pub(crate) web: Web,
}

impl Deref for Site {
    type Target = Lab;

    fn deref(&self) -> &Lab {
        &self.lab
    }
}

impl DerefMut for Site {
    fn deref_mut(&mut self) -> &mut Lab {
        &mut self.lab
    }
}

/// A node is down only after two seconds, so that a loaded machine does not look like a failure.
fn cluster(family: Family) -> Config {
    let mut config = family.cluster(3);
    config.origins.clear();
    config.health.fall = 20;
    config
        .nodes
        .iter_mut()
        .for_each(|node| node.threads = Some(1));
    config
}

impl Site {
    /// A router and three nodes on one switch, with `http` on the router's `listen` address. Nothing
    /// is started.
    pub(crate) fn switched(family: Family, edit: impl FnOnce(&mut Config)) -> Option<Self> {
        let (mut config, origin) = (cluster(family), (family.ip(1), ORIGIN_PORT).into());
        web::configure(&mut config, (family.ip(2), 80).into(), origin);
        edit(&mut config);
        let hosts = lab::available().then(|| Hosts::for_cluster(&config, family.client()))?;
        Some(Self::on(hosts.unwrap(), config, family.client(), origin))
    }

    /// The client, two routers that share an address, three nodes and the origin, each on a subnet of
    /// its own around a gateway, whose link to subnet N is `gN`. The address is routed to `r1`.
    pub(crate) fn routed(family: Family, edit: impl FnOnce(&mut Config)) -> Option<Self> {
        let gateway = lab::available().then(Namespace::gateway)?.unwrap();
        let (mut hosts, bits) = (Hosts::default(), if family == Family::V4 { 24 } else { 64 });
        for subnet in 1..=7 {
            let (host, [near, far]) = (
                Namespace::new().unwrap(),
                [2, 1].map(|host| family.ip_on(subnet, host)),
            );
            host.connect("eth0", &gateway, &format!("g{subnet}"))
                .unwrap();
            gateway
                .run(&format!("ip address add {far}/{bits} dev g{subnet}"))
                .unwrap();
            host.run(&format!(
                "ip address add {near}/{bits} dev eth0\nip route add default via {far}"
            ))
            .unwrap();
            hosts.insert(near, &host);
        }
        hosts.insert(family.ip_on(CLIENTS, 1), &gateway);
        let (mut config, service, origin) = (
            cluster(family),
            family.ip_on(SERVICE, 9),
            (family.ip_on(7, 2), ORIGIN_PORT).into(),
        );
        let router = |number: u8| Router {
            address: Some(family.ip_on(1 + number, 2)),
            ..Router::new(&format!("r{number}"), "eth0", (service, 6363).into())
        };
        config.routers = vec![router(1), router(2)];
        for router in &config.routers {
            (hosts
                .get(router.own_ip())
                .run(&format!("ip address add {service} dev lo")))
            .unwrap();
        }
        for (node, subnet) in config.nodes.iter_mut().zip(4..) {
            node.listen.set_ip(family.ip_on(subnet, 2));
        }
        let client = family.ip_on(CLIENTS, 2);
        config.allow = vec![client.into()];
        web::configure(&mut config, (service, 80).into(), origin);
        edit(&mut config);
        let site = Self::on(hosts, config, client, origin);
        site.route_to("r1");
        Some(site)
    }

    fn on(hosts: Hosts, config: Config, client: IpAddr, origin: SocketAddr) -> Self {
        let lab = Lab::on(hosts, BINARY, config, client).unwrap();
        Self {
            web: Web::start(&lab, origin),
            lab,
        }
    }

    pub(crate) fn family(&self) -> Family {
        if self.web.service.is_ipv4() {
            Family::V4
        } else {
            Family::V6
        }
    }

    pub(crate) fn gateway(&self) -> Namespace {
        self.hosts.get(self.family().ip_on(CLIENTS, 1))
    }

    /// Has the gateway send the shared address to this router.
    pub(crate) fn route_to(&self, router: &str) {
        let (service, own) = (
            self.web.service.ip(),
            self.config().router(router).unwrap().own_ip(),
        );
        self.gateway()
            .run(&format!("ip route replace {service} via {own}"))
            .unwrap();
    }

    /// Starts every member, and waits until the kernel steers.
    pub(crate) fn started(mut self) -> Self {
        self.start_all();
        self.wait_for_kernel();
        self
    }

    /// Waits until a run of connections passes the process of `r1` by.
    pub(crate) fn wait_for_kernel(&self) {
        wait_until("the kernel to steer to every node", || {
            let before = web::carried(self, "r1");
            (0..20).for_each(|_| drop(self.web.get(10)));
            web::carried(self, "r1") == before
        });
    }

    /// Runs `work` with the process of `r1` stopped.
    pub(crate) fn frozen<T>(&self, work: impl FnOnce() -> T) -> T {
        self.running["r1"].signal(Signal::SIGSTOP);
        let outcome = work();
        self.running["r1"].signal(Signal::SIGCONT);
        outcome
    }

    /// Edits the file, and waits until the members that run have taken it up.
    pub(crate) fn change(&mut self, edit: impl FnOnce(&mut Config)) {
        let members: Vec<_> = self.running.keys().cloned().collect();
        let members: Vec<_> = members.iter().map(String::as_str).collect();
        self.reconfigure(&members, edit);
    }

    /// Has the switch drop such frames from a member, until what this gives is called.
    pub(crate) fn drop_from(&self, member: &str, matching: &str) -> impl FnOnce(&Self) + use<> {
        let script = format!(
            "nft add table bridge lab
            nft add chain bridge lab way {{ type filter hook forward priority 0 ; }}
            nft add rule bridge lab way iifname PORT {matching} drop"
        );
        let ip = self.address(member).ip();
        self.hosts.at_port(ip, &script).unwrap();
        move |site| {
            drop(
                site.hosts
                    .at_port(ip, "nft delete table bridge lab")
                    .unwrap(),
            );
        }
    }

    /// Waits until `r1` has this fault, or no longer has it.
    pub(crate) fn wait_for_fault(&self, fault: &str, is_present: bool) {
        let series = format!("path_fault{{fault=\"{fault}\"}}");
        wait_until(&series, || {
            self.metric("r1", &series) == u64::from(is_present)
        });
    }
}
