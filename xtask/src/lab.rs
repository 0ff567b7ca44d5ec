//! `cargo xtask lab`: a cluster in namespaces that stays up between commands.
//!
//! One process holds the lab. Ending it ends the members, and with them the namespaces.

use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use cluster::Config;
use lab::{Family, Hosts, Lab};
use nix::fcntl::{Flock, FlockArg};
use nix::sched::{CloneFlags, setns};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use testkit::{Daemon, checkout};

use crate::{cargo, interrupt, needs};

const POLL: Duration = Duration::from_millis(50);

/// Keep a cluster running in network namespaces; this needs root
#[derive(clap::Subcommand)]
pub(crate) enum Args {
    /// Build it and start every member
    Up {
        /// A cluster file, such as `plan` writes. Its origins' addresses are the client's
        /// [default: a router, three nodes, and an origin that publishes the docs]
        #[arg(long, value_name = "FILE")]
        config: Option<PathBuf>,
        /// Run an optimised build
        #[arg(long)]
        release: bool,
    },
    /// Run a command on one of its machines, with `hashroute` on the path and its cluster file set
    Run {
        /// A member's name, or `client`
        #[arg(long, value_name = "MACHINE", default_value = "client")]
        on: String,
        #[arg(required = true, trailing_var_arg = true)]
        command: Vec<String>,
    },
    /// Stop it and remove it
    Down,
    #[command(hide = true)]
    Hold {
        binary: PathBuf,
        config: Option<PathBuf>,
    },
}

/// The folder in which the holder leaves its lock, and links to what is the lab's.
struct State(PathBuf);

impl State {
    /// The holder, which keeps its own id in a file that it has locked.
    fn holder(&self) -> Option<Pid> {
        let lock = self.0.join("lock");
        Flock::lock(File::open(&lock).ok()?, FlockArg::LockSharedNonblock).err()?;
        Some(Pid::from_raw(fs::read_to_string(lock).ok()?.parse().ok()?))
    }

    fn link(&self, name: &str, to: impl AsRef<Path>) -> Result<()> {
        Ok(std::os::unix::fs::symlink(to, self.0.join(name))?)
    }
}

pub(crate) fn run(args: &Args) -> Result<()> {
    let state = State(cargo::target()?.join("lab"));
    match args {
        Args::Up { config, release } => up(&state, config.as_deref(), *release),
        Args::Run { on, command } => run_on(&state, on, command),
        Args::Down => down(&state),
        Args::Hold { binary, config } => hold(&state, binary, config.as_deref()),
    }
}

fn up(state: &State, config: Option<&Path>, is_release: bool) -> Result<()> {
    ensure!(
        state.holder().is_none(),
        "a lab is up already; `cargo xtask lab down` removes it"
    );
    ensure!(nix::unistd::geteuid().is_root(), "a lab needs root");
    needs::install(needs::LAB)?;
    let binary = cargo::build("hashroute", is_release)?;
    let _ = fs::remove_dir_all(&state.0);
    fs::create_dir_all(&state.0)?;
    let log = File::create(state.0.join("log"))?;
    let mut holder = Command::new(std::env::current_exe()?);
    holder
        .args(["lab", "hold"])
        .arg(binary)
        .args(config)
        .process_group(0);
    let mut holder = holder
        .stdin(Stdio::null())
        .stdout(log.try_clone()?)
        .stderr(log)
        .spawn()?;
    while !state.0.join("cluster.toml").exists() {
        if holder.try_wait()?.is_some() {
            bail!(
                "the lab did not start:\n{}",
                fs::read_to_string(state.0.join("log"))?
            );
        }
        std::thread::sleep(POLL);
    }
    print!("{}", fs::read_to_string(state.0.join("log"))?);
    Ok(())
}

fn hold(state: &State, binary: &Path, file: Option<&Path>) -> Result<()> {
    interrupt::catch()?;
    fs::write(state.0.join("lock"), std::process::id().to_string())?;
    let _lock = Flock::lock(File::open(state.0.join("lock"))?, FlockArg::LockExclusive)
        .map_err(|(_, error)| error)?;
    let config = file.map_or_else(|| Ok(Family::V4.cluster(3)), Config::load)?;
    let is_free = |ip: &_| !config.member_ips().any(|member| member == *ip);
    let is_ipv4 = config.nodes[0].listen.is_ipv4();
    let mut clients = config
        .allow
        .iter()
        .flat_map(|network| network.hosts().rev());
    let client = clients.find(|ip| ip.is_ipv4() == is_ipv4 && !ip.is_loopback() && is_free(ip));
    let client = client.context("`allow` has no address left for the client")?;
    ensure!(
        !config.member_ips().any(|ip| ip.is_loopback()),
        "a lab's members cannot be on loopback"
    );
    let mut lab = Lab::on(
        Hosts::with_origins_at_client(&config, client)?,
        binary,
        config,
        client,
    )?;
    let _origin = file.is_none().then(|| {
        let mut publish = lab.command(&["publish", "--listen", &Family::V4.origin().to_string()]);
        Daemon::start(publish.arg(checkout().join("docs")))
    });
    lab.start_all();
    let (routers, nodes) = (lab.config().routers.len(), lab.config().nodes.len());
    println!("The lab is up. Routers: {routers}. Nodes: {nodes}. The client is {client}.");
    println!("  cargo xtask lab run -- hashroute status");
    if file.is_none() {
        println!(
            "  cargo xtask lab run -- hashroute get /architecture.md --server {}",
            lab.address("r1")
        );
    }
    println!("  cargo xtask lab down");
    fs::create_dir(state.0.join("bin"))?;
    state.link("bin/hashroute", binary)?;
    let members = lab
        .running
        .keys()
        .map(|name| (name.as_str(), lab.host(name)));
    for (name, host) in members.chain([("client", lab.client.clone())]) {
        state.link(
            &format!("net-{name}"),
            host.path().context("it is no namespace")?,
        )?;
    }
    // Last, since this says that the lab is ready.
    state.link("cluster.toml", lab.path("cluster.toml"))?;
    while interrupt::check().is_ok() {
        std::thread::sleep(POLL);
    }
    drop(lab);
    Ok(())
}

fn run_on(state: &State, machine: &str, command: &[String]) -> Result<()> {
    state
        .holder()
        .context("no lab is up; `cargo xtask lab up` builds one")?;
    let namespace = File::open(state.0.join(format!("net-{machine}")));
    setns(
        namespace.with_context(|| format!("the lab has no machine named {machine:?}"))?,
        CloneFlags::CLONE_NEWNET,
    )?;
    let path = format!(
        "{}:{}",
        state.0.join("bin").display(),
        std::env::var("PATH")?
    );
    let mut process = Command::new(&command[0]);
    process
        .args(&command[1..])
        .env("PATH", path)
        .env("HASHROUTE_CONFIG", state.0.join("cluster.toml"));
    Err(process.exec()).with_context(|| format!("cannot run {}", command[0]))
}

fn down(state: &State) -> Result<()> {
    let Some(holder) = state.holder() else {
        println!("No lab is up.");
        return Ok(());
    };
    kill(holder, Signal::SIGTERM).context("cannot stop the lab")?;
    testkit::wait_until("the lab to stop", || state.holder().is_none());
    println!("The lab is gone.");
    Ok(fs::remove_dir_all(&state.0)?)
}
