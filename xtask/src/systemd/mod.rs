//! `cargo xtask systemd`: the packages and their units, on a booted Debian.

mod disk;

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use cluster::Config;
use lab::{Family, Guest, Hosts, Kernel, Lab, Nic};
use testkit::{Origin, Peer, checkout, interest, wait_within};

use crate::{cargo, dist, kernels, needs};

const NET: Family = Family::V4;
const UNITS: &str = "hashroute-node@n1 hashroute-router@r1";
const FILE: &str = "/etc/hashroute/cluster.toml";
const NETWORK: &str = "[Match]
Name=eth0
[Network]
Address=198.18.0.2/24
Address=198.18.0.11/24
LinkLocalAddressing=no";
const PATIENCE: Duration = Duration::from_mins(2);

/// Boot Debian, install the packages, and run their units through restart, reboot and removal; this
/// needs root
#[derive(clap::Args)]
pub(crate) struct Args {
    /// The kernels to do it on
    #[arg(long, value_name = "SERIES", default_values = Kernel::SERIES, value_parser = Kernel::SERIES)]
    kernel: Vec<String>,
    /// Package this binary [default: build an optimised one]
    #[arg(long, value_name = "FILE")]
    binary: Option<PathBuf>,
}

/// A guest with the router and `n1`, which has `af_xdp`, and the rest of the lab around it.
struct Server {
    guest: Guest,
    lab: Lab,
    origin: Origin,
    file: String,
}

type Step = (&'static str, fn(&mut Server) -> Result<()>);

const STEPS: [Step; 8] = [
    (
        "the package is installed, and root runs its members once",
        Server::run_as_root,
    ),
    (
        "the units take over, with native XDP and af_xdp",
        Server::start_units,
    ),
    (
        "warnings reach the journal as warnings",
        Server::check_journal,
    ),
    ("a reload fails if the file is refused", Server::reload),
    (
        "the kernel steers through a restart and a reinstall",
        Server::restart,
    ),
    (
        "the units come back from a reboot with their store",
        Server::reboot,
    ),
    ("removal leaves no link, process or program", Server::remove),
    (
        "the tarball works as install.md says",
        Server::install_tarball,
    ),
];

pub(crate) fn run(args: &Args) -> Result<()> {
    ensure!(nix::unistd::geteuid().is_root(), "a lab needs root");
    needs::install(&[needs::LAB, &[("dpkg-deb", "dpkg")]].concat())?;
    let binary = (args.binary.clone()).map_or_else(|| cargo::build("hashroute", true), Ok)?;
    for series in &args.kernel {
        let (kernel, folder) = (kernels::install(series)?, tempfile::tempdir()?);
        let disk = disk::make(folder.path(), &dist::make(&binary, folder.path())?)?;
        println!("On Linux {series}:");
        let mut server = Server::boot(&kernel, &disk, &binary.canonicalize()?)?;
        for (claim, step) in STEPS {
            let outcome = step(&mut server);
            let journal = || {
                server
                    .guest
                    .attempt("journalctl -b -n 40 --no-pager")
                    .unwrap_or_default()
                    .1
            };
            outcome.with_context(|| format!("{}\nit is not so that {claim}", journal()))?;
            println!("  {claim}");
        }
    }
    Ok(())
}

impl Server {
    fn boot(kernel: &Kernel, disk: &Path, binary: &Path) -> Result<Self> {
        let guest = Guest::boot(kernel, &[Nic::Bridged("virtio-net-pci")], &[], Some(disk))?;
        let mut config = NET.cluster(2);
        (config.health.fall, config.nodes[0].af_xdp) = (30, Some("eth0".into()));
        let inside = [NET.ip(2), NET.ip(11)];
        let hosts = Hosts::around_guest(&config, NET.client(), &guest, &inside)?;
        let mut lab = Lab::on(hosts, binary, config, NET.client())?;
        lab.start("n2");
        let origin =
            (lab.hosts.get(NET.origin().ip())).enter(|| Origin::on(Peer::at(NET.origin())));
        let mut own: Config = lab.config().clone();
        own.admin.token_file = Some("/etc/hashroute/token".into());
        (own.routers[0].pin_dir, own.nodes[0].store) = (None, "/var/cache/hashroute/n1".into());
        guest.write(Path::new("/etc/systemd/network/lab.network"), NETWORK)?;
        guest.write(
            Path::new("/etc/hashroute/token"),
            &std::fs::read_to_string(lab.path("token"))?,
        )?;
        guest.run(
            "systemctl enable --now systemd-networkd; systemctl start systemd-networkd-wait-online",
        )?;
        let file = own.to_toml()?;
        Ok(Self {
            guest,
            lab,
            origin,
            file,
        })
    }

    fn write_file(&self, text: &str) -> Result<()> {
        self.guest.write(Path::new(FILE), text)
    }

    fn peer(&self) -> Peer {
        self.lab.client.enter(|| Peer::at((NET.client(), 0).into()))
    }

    /// Fetches twenty names, each at the first try. Gives how many the origin was asked for.
    fn fetch(&self, prefix: &str) -> usize {
        let (peer, router) = (self.peer(), self.lab.address("r1"));
        self.origin.take_asked();
        (0..20).for_each(|item| peer.fetch(router, &format!("{prefix}/{item}")));
        self.origin.take_asked().len()
    }

    /// Waits until requests go through native XDP, and `n1` gets its own through `AF_XDP`.
    fn wait_until_fast(&self) -> Result<()> {
        for node in ["n1", "n2"] {
            self.lab.wait_for_health("r1", node, true);
        }
        wait_within(
            PATIENCE,
            "the kernel and af_xdp to take every request",
            || {
                let counts = || {
                    [
                        self.lab.in_kernel("r1", "steered"),
                        self.lab.in_kernel("r1", "deferred"),
                        self.lab.events("n1", "af_xdp_sent"),
                    ]
                };
                let ([steered, deferred, sent], peer) = (counts(), self.peer());
                for item in 0..20 {
                    peer.send(self.lab.address("r1"), &interest(&format!("/warm/{item}")));
                    peer.poll(Duration::from_secs(1));
                }
                let now = counts();
                (now[0] == steered + 20 && now[1] == deferred && now[2] > sent).then_some(())
            },
        );
        ensure!(
            self.lab.metric("r1", "xdp_attached{mode=\"native\"}") == 1,
            "XDP is not native"
        );
        Ok(())
    }

    fn run_as_root(&mut self) -> Result<()> {
        self.guest
            .run("cd /root; dpkg -i target/dist/hashroute_*.deb")?;
        self.write_file(&self.file)?;
        // As after an earlier run of the unit, which is when systemd no longer mends owners itself.
        self.guest.run(&format!(
            "install -d -o hashroute -g hashroute /var/cache/hashroute
            for member in 'node --name n1' 'router --name r1'; do
                : >/run/once
                hashroute $member --config {FILE} >/run/once 2>&1 &
                until grep -q 'INFO  ready' /run/once; do kill -0 $!; sleep 0.2; done
                kill $!; wait $!
            done
            ip link show eth0 | grep -q prog/xdp"
        ))?;
        Ok(())
    }

    fn start_units(&mut self) -> Result<()> {
        self.guest.run(&format!("systemctl enable --now {UNITS}"))?;
        self.wait_until_fast()?;
        ensure!(
            self.fetch("/kept/bytes/8000") == 20,
            "the origin was not asked"
        );
        let findings = self
            .guest
            .run(&format!("hashroute doctor --config {FILE}"))?;
        ensure!(findings.contains("were answered by 2 nodes"), "{findings}");
        for check in ["pinning", "store", "af_xdp", "xdp"] {
            ensure!(!findings.contains(&format!("WARN  {check}")), "{findings}");
        }
        Ok(())
    }

    fn check_journal(&mut self) -> Result<()> {
        self.lab.stop("n2")?;
        self.lab.wait_for_health("r1", "n2", false);
        self.lab.start("n2");
        self.wait_until_fast()?;
        let warnings = self
            .guest
            .run("journalctl -o cat -p warning -u 'hashroute-*'")?;
        let is_right = warnings.contains("WARN  a node is down")
            && !warnings.contains("INFO")
            && !warnings.contains("<4>");
        ensure!(is_right, "{warnings}");
        Ok(())
    }

    fn reload(&mut self) -> Result<()> {
        for (unit, right, wrong) in [
            ("router@r1", "eth0", "eth9"),
            ("node@n1", "capacity", "capcity"),
        ] {
            let reload = format!("systemctl reload hashroute-{unit}");
            self.write_file(&self.file.replace(right, wrong))?;
            ensure!(!self.guest.attempt(&reload)?.0, "{unit} took {wrong}");
            self.write_file(&self.file)?;
            self.guest.run(&reload)?;
        }
        self.guest
            .run("journalctl -p err -u hashroute-node@n1 | grep -q 'did you mean'")?;
        Ok(())
    }

    fn restart(&mut self) -> Result<()> {
        self.guest.run("systemctl stop hashroute-router@r1")?;
        ensure!(self.fetch("/kept/bytes/8000") == 0, "the cache is cold");
        for script in [
            format!("systemctl restart {UNITS}"),
            "dpkg -i /root/target/dist/*.deb".into(),
        ] {
            self.guest.run(&script)?;
            self.wait_until_fast()?;
            ensure!(
                self.fetch("/kept/bytes/8000") == 0,
                "the cache is cold after `{script}`"
            );
        }
        Ok(())
    }

    fn reboot(&mut self) -> Result<()> {
        self.guest.run(
            "systemd-run --quiet --on-active=1 --timer-property=AccuracySec=1ms systemctl reboot",
        )?;
        self.guest.wait_until_ready()?;
        self.guest.run(&format!(
            "for unit in {UNITS}; do until systemctl -q is-active $unit; do sleep 0.5; done; done"
        ))?;
        self.wait_until_fast()?;
        ensure!(self.fetch("/kept/bytes/8000") == 0, "the cache is cold");
        Ok(())
    }

    fn remove(&mut self) -> Result<()> {
        let left = self.guest.run(
            "dpkg -r hashroute >/dev/null; sleep 2
            find /etc/systemd /sys/fs/bpf -name '*hashroute*'
            pgrep -a hashroute || true
            bpftool prog | grep hashroute || true
            ls /etc/hashroute/cluster.toml /var/cache/hashroute/n1/*.store >/dev/null",
        )?;
        ensure!(left.is_empty(), "{left}");
        Ok(())
    }

    fn install_tarball(&mut self) -> Result<()> {
        let page = std::fs::read_to_string(checkout().join("docs/install.md"))?;
        let mut blocks = page
            .split("```")
            .filter_map(|block| block.strip_prefix("sh"));
        let commands = blocks
            .find(|block| block.contains("tar -xf"))
            .context("install.md has none")?;
        let example = "/usr/local/share/hashroute/cluster.toml";
        ensure!(page.contains(example), "install.md does not name {example}");
        self.guest.run(&format!(
            "cd /root\n{}\nhashroute check {example}\nsystemctl enable --now {UNITS}",
            commands.replace("sudo ", "")
        ))?;
        self.wait_until_fast()?;
        self.guest
            .run(&format!("systemctl reload {UNITS}"))
            .map(drop)
    }
}
