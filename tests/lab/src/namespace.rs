//! A network namespace that lasts as long as something uses it.

use std::ffi::OsStr;
use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;
use std::sync::Arc;
use std::thread;

use anyhow::{Context, Result, ensure};
use nix::sched::{CloneFlags, setns, unshare};
use nix::sys::prctl::set_pdeathsig;
use nix::sys::signal::Signal;

/// Where distributions keep `ip` and `ethtool`, which is not on every user's path.
const SYSTEM_PATH: &str = "/usr/sbin:/sbin";

/// A network namespace. The default is this machine's own, which is never reconfigured.
#[derive(Clone, Default)]
pub struct Namespace(Option<Arc<File>>);

/// A path by which any process can open one of this process's descriptors.
pub(crate) fn path_of(descriptor: &impl AsRawFd) -> PathBuf {
    format!("/proc/{}/fd/{}", std::process::id(), descriptor.as_raw_fd()).into()
}

impl Namespace {
    /// A new one, with only loopback.
    pub fn new() -> Result<Self> {
        let create = || {
            unshare(CloneFlags::CLONE_NEWNET)?;
            File::open("/proc/thread-self/ns/net")
        };
        let file = thread::spawn(create).join().expect("it does not panic");
        let namespace = Self(Some(Arc::new(
            file.context("cannot make a network namespace")?,
        )));
        // Checking for duplicates would hold each address back for a second.
        namespace.sysctl("ipv6/conf/default/accept_dad", "0").ok();
        namespace.run("ip link set lo up")?;
        Ok(namespace)
    }

    /// A new one with a bridge, `br0`.
    pub fn with_bridge() -> Result<Self> {
        let namespace = Self::new()?;
        // Where br_netfilter is loaded, a bridge would put fragments together and cut them anew.
        for key in [
            "bridge/bridge-nf-call-iptables",
            "bridge/bridge-nf-call-ip6tables",
        ] {
            namespace.sysctl(key, "0").ok();
        }
        namespace.run("ip link add br0 up type bridge mcast_snooping 0")?;
        Ok(namespace)
    }

    /// A new one that forwards packets, from any source.
    pub fn gateway() -> Result<Self> {
        let namespace = Self::new()?;
        for (key, value) in [
            ("ipv4/ip_forward", "1"),
            ("ipv6/conf/all/forwarding", "1"),
            ("ipv4/conf/all/rp_filter", "0"),
            ("ipv4/conf/default/rp_filter", "0"),
        ] {
            namespace.sysctl(key, value)?;
        }
        Ok(namespace)
    }

    /// Its file, unless it is the machine's own.
    pub fn path(&self) -> Option<PathBuf> {
        self.0.as_deref().map(path_of)
    }

    /// Runs `work` on a thread inside it. Sockets and threads made there stay there.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        let inside = || {
            if let Some(file) = &self.0 {
                setns(file, CloneFlags::CLONE_NEWNET).expect("its maker may enter it");
            }
            work()
        };
        let outcome = thread::scope(|scope| scope.spawn(inside).join());
        outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }

    /// A command that runs inside it, and is killed when the thread that spawns it ends.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let (mut command, file) = (Command::new(program), self.0.clone());
        let prepare = move || {
            set_pdeathsig(Signal::SIGKILL)?;
            Ok(file
                .as_ref()
                .map_or(Ok(()), |file| setns(file, CloneFlags::CLONE_NEWNET))?)
        };
        // SAFETY: the closure only makes system calls, which is allowed between fork and exec.
        unsafe { command.pre_exec(prepare) };
        let path = std::env::var("PATH").unwrap_or_default();
        command.env("PATH", format!("{path}:{SYSTEM_PATH}"));
        command
    }

    /// Runs each line of `script`, split at spaces, and gives what they print.
    pub fn run(&self, script: &str) -> Result<String> {
        ensure!(self.0.is_some(), "this machine's own network is left alone");
        let mut printed = String::new();
        for line in script
            .lines()
            .map(str::trim)
            .filter(|line| !line.is_empty())
        {
            let words: Vec<_> = line.split_whitespace().collect();
            let output = self.command(words[0]).args(&words[1..]).output();
            let output = output.with_context(|| format!("cannot run {}", words[0]))?;
            let errors = String::from_utf8_lossy(&output.stderr);
            ensure!(
                output.status.success(),
                "`{line}` failed: {}",
                errors.trim()
            );
            printed += &String::from_utf8_lossy(&output.stdout);
            if let ["ip", "address", "add", address, ..] = words[..] {
                self.wait_for_address(address.split_once('/').map_or(address, |(ip, _)| ip));
            }
        }
        Ok(printed)
    }

    /// The kernel finishes adding an IPv6 address from a work queue, even with no check for
    /// duplicates. Until that has made its local route, it cannot be bound or reached.
    fn wait_for_address(&self, ip: &str) {
        if ip.contains(':') {
            let query = format!("ip -6 route show table local {ip}");
            testkit::wait_until(&format!("{ip} to be usable"), || {
                self.run(&query).is_ok_and(|route| !route.is_empty())
            });
        }
    }

    /// Changes a setting under `/proc/sys/net`.
    pub fn sysctl(&self, key: &str, value: &str) -> Result<()> {
        ensure!(self.0.is_some(), "this machine's own network is left alone");
        let written = self.enter(|| std::fs::write(format!("/proc/sys/net/{key}"), value));
        written.with_context(|| format!("cannot set {key}"))
    }

    /// Joins it to `other` by a veth pair, with both ends up. The far end has GRO on, without which
    /// it would drop what native XDP sends from this one.
    pub fn connect(&self, near: &str, other: &Self, far: &str) -> Result<()> {
        let other_path = other
            .path()
            .context("this machine's own network is left alone")?;
        let other_path = other_path.display();
        self.run(&format!(
            "ip link add {near} up type veth peer name {far} netns {other_path}"
        ))?;
        // In this order, or the kernel does not tell this end of it.
        other.run(&format!("ip link set {far} up\nethtool -K {far} gro on"))?;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use testkit::Peer;

    use super::*;

    #[test]
    fn an_ipv6_address_can_be_used_as_soon_as_it_is_added() {
        if !crate::available() {
            return;
        }
        let (host, far) = (Namespace::new().unwrap(), Namespace::new().unwrap());
        host.connect("eth0", &far, "eth0").unwrap();
        // This holds the address back for a second, as a busy kernel does by chance.
        host.sysctl("ipv6/conf/eth0/accept_dad", "1").unwrap();
        host.run("ip address add 2001:db8::1/64 dev eth0").unwrap();
        let peer = host.enter(|| Peer::at("[2001:db8::1]:0".parse().unwrap()));
        assert_eq!(peer.ask(peer.address(), b"here").wire, b"here");
    }
}
