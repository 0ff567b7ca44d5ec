//! A lab in which some members run in the guest.

use std::net::IpAddr;
use std::ops::{Deref, DerefMut};

use cluster::Config;
use lab::{Family, Guest, Hosts, Nic};
use testkit::wait_until;

use crate::support::{Rig, patient};

const VIRTIO: &str = "virtio-net-pci";
pub(crate) const NICS: [Nic; 7] = [
    Nic::Bridged(VIRTIO),
    Nic::Bridged(VIRTIO),
    Nic::Bridged("e1000"),
    Nic::Bridged("vmxnet3"),
    Nic::Bridged("virtio-net-pci,ctrl_guest_offloads=off"),
    Nic::Looped("e1000"),
    Nic::Looped(VIRTIO),
];
/// Takes the guest back to how it booted.
const RESET: &str = r#"
    for file in /run/*.pid; do [ ! -e "$file" ] || kill -9 "$(cat "$file")" 2>/dev/null || true; done
    while pidof hashroute >/dev/null; do usleep 20000; done
    rm -rf /run/*.pid /run/*.log /sys/fs/bpf/* /tmp/* /var
    for link in bond0 br0 eth5.100 eth6.100; do ip link del $link 2>/dev/null || true; done
    for card in 0 1 2 3 4 5 6; do
        echo "link set eth$card down mtu 1500 nomaster"
        echo "address flush dev eth$card"
    done | ip -batch -
    echo 1 >/proc/sys/net/ipv4/conf/all/arp_ignore
    for file in /proc/sys/net/ipv6/conf/*/accept_dad; do echo 0 >"$file"; done"#;

pub(crate) struct Machine {
    pub(crate) guest: Guest,
    pub(crate) series: &'static str,
}

pub(crate) struct Site<'a> {
    rig: Rig,
    guest: &'a Guest,
    inside: Vec<IpAddr>,
}

impl Deref for Site<'_> {
    type Target = Rig;

    fn deref(&self) -> &Rig {
        &self.rig
    }
}

impl DerefMut for Site<'_> {
    fn deref_mut(&mut self) -> &mut Rig {
        &mut self.rig
    }
}

impl Machine {
    /// A router at 198.18.0.2 and two nodes from 198.18.0.11, of which the members `inside` are the
    /// guest's. `wiring` sets its network up, and may choose IPv6. Nothing is started.
    pub(crate) fn site(
        &self,
        inside: &[&str],
        wiring: &str,
        edit: impl FnOnce(&mut Config),
    ) -> Site<'_> {
        let family = if wiring.contains("2001:db8:") {
            Family::V6
        } else {
            Family::V4
        };
        let mut config = patient(family, 2);
        config.health.interval = cluster::HealthSettings::default().interval;
        config.routers[0].pin_dir = Some("/sys/fs/bpf/hashroute/r1".into());
        for node in &mut config.nodes {
            (node.threads, node.capacity) = (Some(1), cluster::Size(4 << 20));
        }
        edit(&mut config);
        let ip = |name: &&str| match config.node_id(name) {
            Some(id) => config.node(id).listen.ip(),
            None => config.routers[0].listen.ip(),
        };
        let (inside, guest): (Vec<_>, _) = (inside.iter().map(ip).collect(), &self.guest);
        guest.run(&format!("{RESET}\n{wiring}")).unwrap();
        let hosts = Hosts::around_guest(&config, family.client(), guest, &inside).unwrap();
        let rig = Rig::on(hosts, config, family.client());
        for path in ["cluster.toml", "token"].map(|file| rig.path(file)) {
            guest
                .write(&path, &std::fs::read_to_string(&path).unwrap())
                .unwrap();
        }
        Site { rig, guest, inside }
    }
}

impl Site<'_> {
    #[track_caller]
    pub(crate) fn run(&self, script: &str) -> String {
        self.guest.run(script).unwrap()
    }

    /// A `hashroute` command in the guest, on this cluster. `wrapper` is a command that runs it.
    pub(crate) fn hashroute(&self, wrapper: &str, arguments: &str) -> String {
        let config = self.path("cluster.toml");
        format!(
            "{wrapper} /usr/bin/hashroute {arguments} --config {}",
            config.display()
        )
    }

    /// What such a command prints, and whether it succeeds.
    pub(crate) fn attempt(&self, wrapper: &str, arguments: &str) -> (bool, String) {
        self.guest
            .attempt(&self.hashroute(wrapper, arguments))
            .unwrap()
    }

    pub(crate) fn member_arguments(&self, name: &str) -> String {
        let role = self.config().router(name).map_or("node", |_| "router");
        format!("{role} --name {name} --state-dir /tmp/state")
    }

    /// Starts a member in the guest, and waits until it is ready.
    #[track_caller]
    pub(crate) fn start_inside(&self, wrapper: &str, name: &str) {
        let command = self.hashroute(wrapper, &self.member_arguments(name));
        self.run(&format!(
            ": >/run/{name}.log
            {command} >/run/{name}.log 2>&1 &
            echo $! >/run/{name}.pid
            limit=$(($(date +%s) + 90))
            until grep -q 'INFO  ready' /run/{name}.log; do kill -0 $!; [ $(date +%s) -lt $limit ]; usleep 200000; done"
        ));
    }

    /// Starts the nodes outside the guest.
    pub(crate) fn start_outside(&mut self) {
        for node in self.config().nodes.clone() {
            if !self.inside.contains(&node.listen.ip()) {
                self.rig.start(&node.name);
            }
        }
    }

    /// Starts every member, each where it belongs.
    #[track_caller]
    pub(crate) fn start(mut self) -> Self {
        self.start_outside();
        for node in &self.config().nodes {
            if self.inside.contains(&node.listen.ip()) {
                self.start_inside("", &node.name);
            }
        }
        self.start_router();
        self
    }

    #[track_caller]
    pub(crate) fn start_router(&mut self) {
        if self.inside.contains(&self.router.ip()) {
            self.start_inside("", "r1");
        } else {
            self.rig.start("r1");
        }
    }

    pub(crate) fn signal(&self, name: &str, signal: &str) {
        self.run(&format!("kill -{signal} $(cat /run/{name}.pid)"));
    }

    pub(crate) fn stop_inside(&self, name: &str) {
        self.signal(name, "KILL");
        self.run(&format!(
            "while kill -0 $(cat /run/{name}.pid) 2>/dev/null; do usleep 20000; done"
        ));
    }

    pub(crate) fn log(&self, name: &str) -> String {
        self.run(&format!("cat /run/{name}.log"))
    }

    /// Every request is answered at the first try with the router's process stopped, and it did not
    /// have to step down for that.
    #[track_caller]
    pub(crate) fn serves_in_the_kernel(&self, mode: &str) {
        self.wait_for_next_hops();
        let prefix = format!("/{}", fastrand::u32(..));
        self.signal("r1", "STOP");
        for size in [100, 8000] {
            assert_eq!(
                self.fetch_many(&format!("{prefix}/bytes/{size}"), 10).len(),
                10
            );
        }
        self.signal("r1", "CONT");
        self.outlasts_audits("r1");
        assert!(self.is_attached(mode), "not {mode}");
    }

    /// Serves for longer than a member takes to step down, and checks that it has not.
    #[track_caller]
    pub(crate) fn outlasts_audits(&self, member: &str) {
        let audited = || self.on_slow_path("r1", "member_message");
        let (start, before) = (std::time::Instant::now(), audited());
        wait_until("a second of audits", || {
            self.fetch_many("/audited", 4);
            start.elapsed().as_millis() > 1000 && audited() > before + 40
        });
        let metrics = self.metrics(member);
        let mut steps = metrics
            .lines()
            .filter(|line| line.starts_with("hashroute_path_step_downs_total"));
        assert!(
            steps.all(|line| line.ends_with(" 0")),
            "{member} has stepped down"
        );
    }
}

impl Drop for Site<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let logs = self
                .guest
                .attempt("tail -n 30 /run/*.log; ip -brief address; dmesg | tail -n 5");
            eprintln!("--- in the guest ---\n{}", logs.unwrap_or_default().1);
        }
    }
}
