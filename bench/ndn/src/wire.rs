//! Two namespaces on one veth pair: the load on the near side, and what is measured on the far one.

use std::fs;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use cluster::Config;
use datapath::{Interface, Network};
use lab::{Family, Hosts, Lab, Namespace};
use testkit::Daemon;

use crate::catalogue::{self, NAME_BYTES};
use crate::generator::{Answer, Generator};
use crate::plan::Plan;

pub(crate) const FAMILY: Family = Family::V4;
const FIRST_PORT: u16 = 20_000;

/// The far side's address.
pub(crate) fn server() -> SocketAddr {
    (FAMILY.ip(2), 6363).into()
}

pub(crate) struct Wire {
    pub(crate) near: Namespace,
    pub(crate) far: Namespace,
    /// The far interface's name, by which its kernel thread is found.
    pub(crate) interface: String,
    /// The build of `hashroute` that it runs.
    pub(crate) binary: PathBuf,
    /// The processes whose time is the far side's.
    measured: Vec<u32>,
    generator_thread: Option<u32>,
    daemons: Vec<Daemon>,
    pub(crate) lab: Option<Lab>,
    cores: [usize; 2],
}

impl Wire {
    /// The near side has the addresses of the client, the origin and three nodes.
    pub(crate) fn new(plan: &Plan) -> Result<Self> {
        let (near, far) = (Namespace::new()?, Namespace::new()?);
        let interface = format!("b{:06x}", fastrand::u32(..1 << 24));
        let near_name = near_name(&interface);
        far.connect(&interface, &near, &near_name)?;
        far.run(&format!(
            "ethtool -K {interface} gro on\nip address add {}/24 dev {interface}",
            server().ip()
        ))?;
        for ip in Self::near_ips() {
            near.run(&format!("ip address add {ip}/24 dev {near_name}"))?;
        }
        // Or a socket's packets would pass the far side's receive thread by.
        near.run(&format!("ethtool -K {near_name} tso off"))?;
        // Resolved now, so that no load waits for it.
        let mac = near
            .enter(|| Network::open()?.interface(&near_name))?
            .mac
            .map(|byte| format!("{byte:02x}"))
            .join(":");
        for ip in Self::near_ips() {
            far.run(&format!(
                "ip neighbour add {ip} lladdr {mac} dev {interface}"
            ))?;
        }
        let cores = [plan.load_core, plan.measured_core];
        Ok(Self {
            near,
            far,
            interface,
            binary: bench_kit::hashroute()?,
            measured: Vec::new(),
            generator_thread: None,
            daemons: Vec::new(),
            lab: None,
            cores,
        })
    }

    fn near_ips() -> [IpAddr; 5] {
        [100, 1, 11, 12, 13].map(|host| FAMILY.ip(host))
    }

    /// Runs `start` on the measured core, so that what it starts stays there.
    fn on_measured_core<T>(&self, start: impl FnOnce() -> T) -> Result<T> {
        bench_kit::pin(0, self.cores[1])?;
        let started = start();
        bench_kit::pin(0, self.cores[0])?;
        Ok(started)
    }

    /// Starts a process on the far side, and waits until it listens.
    pub(crate) fn spawn(&mut self, command: &mut Command) -> Result<()> {
        let daemon = self.on_measured_core(|| Daemon::spawn(command))?;
        testkit::wait_until("a server", || {
            self.far
                .run("ss -Hlun sport 6363")
                .is_ok_and(|found| !found.is_empty())
        });
        self.measured.push(daemon.id());
        self.daemons.push(daemon);
        Ok(())
    }

    /// Starts the origin on the near side, and a cluster. The member at [`server`] is measured.
    pub(crate) fn start(&mut self, mut config: Config, edit: impl Fn(&mut Command)) -> Result<()> {
        let mut origin = self.near.command(std::env::current_exe()?);
        self.daemons.push(Daemon::spawn(
            origin.args(["origin", &FAMILY.origin().to_string()]),
        ));
        // The generator keeps the nodes that share its core waiting.
        config.health.fall = 100;
        config
            .routers
            .iter_mut()
            .for_each(|router| router.interface.clone_from(&self.interface));
        let mut hosts = Hosts::default();
        for ip in Self::near_ips() {
            hosts.insert(ip, &self.near);
        }
        hosts.insert(server().ip(), &self.far);
        let names = config
            .nodes
            .iter()
            .map(|node| &node.name)
            .chain(config.routers.iter().map(|router| &router.name));
        let names: Vec<_> = names.cloned().collect();
        let mut lab = Lab::on(hosts, self.binary.clone(), config, FAMILY.client())?;
        for name in names {
            if lab.address(&name) == server() {
                let mut command = lab.member_command(&name);
                edit(&mut command);
                let daemon = self.on_measured_core(|| Daemon::start(&mut command))?;
                self.measured.push(daemon.id());
                lab.running.insert(name, daemon);
            } else {
                lab.start(&name);
            }
        }
        self.lab = Some(lab);
        Ok(())
    }

    /// Stops the router's process, once it has had a second to learn its next hops.
    pub(crate) fn freeze_router(&self) {
        std::thread::sleep(Duration::from_millis(1200));
        (self.lab.as_ref()).inspect(|lab| lab.running["r1"].signal(testkit::Signal::SIGSTOP));
    }

    /// Moves the far side's receive work to the measured core.
    pub(crate) fn receive_on_measured_core(&mut self) -> Result<()> {
        self.measured
            .push(receive_on(&self.far, &self.interface, self.cores[1])?);
        Ok(())
    }

    /// The time that the generator has spent, or this process if there is none.
    pub(crate) fn generator_time(&self) -> Result<Duration> {
        bench_kit::cpu_time(self.generator_thread.unwrap_or_else(std::process::id))
    }

    /// The time that the far side has spent, in its processes and its receive thread.
    pub(crate) fn cpu_time(&self) -> Result<Duration> {
        self.measured
            .iter()
            .map(|&process| bench_kit::cpu_time(process))
            .sum()
    }

    /// The far side's own process, if it has one.
    pub(crate) fn process(&self) -> Option<u32> {
        self.measured
            .first()
            .copied()
            .filter(|_| self.measured.len() > 1)
    }

    pub(crate) fn far_interface(&self) -> Result<Interface> {
        self.far
            .enter(|| Network::open()?.interface(&self.interface))
    }

    /// A generator that asks for these names in turn, from this many ports.
    pub(crate) fn generator(
        &mut self,
        names: u32,
        clients: u32,
        answer: Answer,
    ) -> Result<Generator> {
        let near = self
            .near
            .enter(|| Network::open()?.interface(&near_name(&self.interface)))?;
        let macs = [self.far_interface()?.mac, near.mac];
        let mut order: Vec<_> = (0..names).collect();
        // Not the order that they were stored in, which the store's memory would favour.
        fastrand::Rng::with_seed(1).shuffle(&mut order);
        let frame = |(turn, index): (u32, u32)| {
            let client = (FAMILY.client(), FIRST_PORT + (turn % clients) as u16).into();
            catalogue::frame(
                macs,
                client,
                server(),
                &catalogue::interest(NAME_BYTES, 1024, index),
            )
        };
        let frames: Vec<_> = (0..).zip(order).map(frame).collect();
        let seeder = self.far.enter(|| UdpSocket::bind((server().ip(), 0)))?;
        seeder.connect((FAMILY.client(), 9))?;
        crate::responder::enlarge(&seeder)?;
        let generator = self
            .near
            .enter(|| Generator::new(near.index, seeder, &frames, answer))?;
        self.generator_thread = Some(receive_on(&self.near, &near.name, self.cores[0])?);
        Ok(generator)
    }
}

fn near_name(far_name: &str) -> String {
    format!("n{far_name}")
}

/// Moves an interface's receive work into a kernel thread on `core`, as a NIC's interrupt would be,
/// and gives that thread. On veth the work is otherwise done by the sender.
fn receive_on(host: &Namespace, interface: &str, core: usize) -> Result<u32> {
    let script =
        format!("mount -t sysfs none /sys && echo 1 > /sys/class/net/{interface}/threaded");
    let status = host
        .command("unshare")
        .args(["--mount", "sh", "-c", &script])
        .status()?;
    ensure!(status.success(), "cannot turn threaded NAPI on");
    let if_ours = |process: fs::DirEntry| {
        let name = fs::read_to_string(process.path().join("comm")).ok()?;
        let is_ours = name.starts_with(&format!("napi/{interface}-"));
        is_ours.then(|| process.file_name().to_str()?.parse().ok())?
    };
    let thread = fs::read_dir("/proc")?
        .flatten()
        .find_map(if_ours)
        .context("no NAPI thread")?;
    bench_kit::pin(thread, core)?;
    Ok(thread)
}
