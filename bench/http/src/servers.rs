//! The caches under test, and what they use of the machine.

use std::fs;
use std::net::{SocketAddr, TcpStream};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::Result;
use tempfile::TempDir;
use testkit::{Daemon, free_address, wait_until};

pub(crate) struct Server {
    pub(crate) address: SocketAddr,
    daemon: Daemon,
    pub(crate) folder: TempDir,
}

pub(crate) fn hashroute() -> Result<Command> {
    Ok(Command::new(bench_kit::hashroute()?))
}

/// Debian keeps servers off an ordinary user's path.
fn system_program(name: &str) -> Command {
    let path = Path::new("/usr/sbin").join(name);
    Command::new(if path.exists() { path } else { name.into() })
}

impl Server {
    /// Starts the command that `make` gives for a folder and an address.
    pub(crate) fn start(
        address: SocketAddr,
        make: impl FnOnce(&Path) -> Result<Command>,
    ) -> Result<Self> {
        let folder = TempDir::new()?;
        // nginx's workers give up root.
        fs::set_permissions(&folder, fs::Permissions::from_mode(0o755))?;
        let mut daemon = Daemon::spawn(&mut make(folder.path())?);
        wait_until("a server to listen", || {
            assert!(daemon.is_running(), "a server did not start");
            TcpStream::connect(address).is_ok()
        });
        Ok(Self {
            address,
            daemon,
            folder,
        })
    }

    pub(crate) fn hashroute(binary: &Path, origin: SocketAddr) -> Result<Self> {
        Self::serving(binary, |_| Ok(format!("--http-origin=http://{origin}")))
    }

    /// `hashroute serve`, with the flag that `source` gives for its folder.
    pub(crate) fn serving(
        binary: &Path,
        source: impl FnOnce(&Path) -> Result<String>,
    ) -> Result<Self> {
        let address = free_address();
        Self::start(address, |folder| {
            let mut command = Command::new(binary);
            command
                .args(["serve", "--threads=1", "--capacity=256MiB", "--store"])
                .arg(folder.join("store"));
            command.arg(source(folder)?);
            command.args([
                format!("--http-listen={address}"),
                format!("--admin-listen={}", free_address()),
            ]);
            Ok(command)
        })
    }

    /// One worker before `upstream`. `cache` holds the limits of its cache, if it has one.
    pub(crate) fn nginx(upstream: &str, cache: Option<&str>, tuning: &str) -> Result<Self> {
        let address = free_address();
        let cache = cache.map(|limits| {
            format!(
                "proxy_cache_path cache {limits} inactive=1d use_temp_path=off; proxy_cache zone;"
            )
        });
        let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|kind| format!("{kind}_temp_path {kind};"));
        let text = format!(
            "daemon off; pid pid; worker_processes 1; worker_rlimit_nofile 20000;
            events {{ worker_connections 16384; multi_accept on; }}
            http {{
                access_log off; server_tokens off; keepalive_requests 1000000000; keepalive_timeout 1h;
                {} {} {tuning}
                upstream back {{ {upstream} keepalive 64; keepalive_requests 1000000000; }}
                server {{
                    listen {address} backlog=4096;
                    location / {{ proxy_pass http://back; proxy_http_version 1.1; proxy_set_header Connection ''; }}
                }}
            }}",
            temporary.concat(),
            cache.unwrap_or_default(),
        );
        Self::start(address, |folder| {
            fs::write(folder.join("nginx.conf"), text)?;
            let mut command = system_program("nginx");
            command
                .args(["-e", "stderr", "-c", "nginx.conf", "-p"])
                .arg(folder);
            Ok(command)
        })
    }

    /// In memory, with one pool whose threads are all started, and with next to no logging.
    pub(crate) fn varnish(origin: SocketAddr) -> Result<Self> {
        let address = free_address();
        let unlogged = "ReqStart ReqMethod ReqURL ReqProtocol ReqHeader ReqUnset ReqAcct RespProtocol \
                        RespStatus RespReason RespHeader RespUnset VCL_call VCL_return Timestamp Hit Filters";
        let mask: Vec<_> = unlogged
            .split_whitespace()
            .map(|tag| format!("-{tag}"))
            .collect();
        let settings = [
            "thread_pools=1",
            "thread_pool_min=200",
            "thread_queue_limit=10000",
            "timeout_idle=3600",
            "listen_depth=4096",
        ];
        Self::start(address, |folder| {
            let mut command = system_program("varnishd");
            command
                .args(["-F", "-j", "none", "-T", "none", "-s", "malloc,256m", "-n"])
                .arg(folder);
            command.args(["-a", &address.to_string(), "-b", &origin.to_string()]);
            command.args(settings.iter().flat_map(|setting| ["-p", setting]));
            command.args(["-p", &format!("vsl_mask={}", mask.join(","))]);
            Ok(command)
        })
    }

    pub(crate) fn bare() -> Result<Self> {
        let address = free_address();
        Self::start(address, |_| {
            let mut command = Command::new(std::env::current_exe()?);
            command.arg(format!("--respond={address}"));
            Ok(command)
        })
    }

    /// Its process and that one's children.
    fn processes(&self) -> impl Iterator<Item = u32> {
        let id = self.daemon.id();
        let is_child = move |folder: &PathBuf| {
            let status = fs::read_to_string(folder.join("status")).unwrap_or_default();
            status.contains(&format!("PPid:\t{id}\n"))
        };
        let children = entries(Path::new("/proc")).filter(is_child);
        children
            .filter_map(|folder| folder.file_name()?.to_str()?.parse().ok())
            .chain([id])
    }

    pub(crate) fn cpu_time(&self) -> Duration {
        self.processes().flat_map(bench_kit::cpu_time).sum()
    }

    /// Varnish keeps its objects in this, and the others in the page cache.
    pub(crate) fn heap_bytes(&self) -> u64 {
        self.processes().flat_map(bench_kit::anonymous_bytes).sum()
    }
}

impl Drop for Server {
    /// Gently, so that it ends its children too.
    fn drop(&mut self) {
        self.daemon.stop();
    }
}

pub(crate) fn entries(folder: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    entries.map(|entry| entry.path())
}
