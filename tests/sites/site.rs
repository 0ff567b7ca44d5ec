//! A cache that runs a recipe, in a network namespace with its origins and clients.

use std::fmt::Write;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;

use lab::Namespace;
use tempfile::TempDir;
use testkit::{Daemon, succeeds};

use crate::BINARY;
use crate::checking::assert_accepts;
use crate::origin::{self, Origin, Reply};
use crate::recipe::Recipe;
use crate::wire::Message;

const CACHE: &str = "198.18.0.2";

/// Runs `$2` with the hosts file `$1` as its only source of names.
const WITH_HOSTS: &str = r#"mount -n --bind "$1" /etc/hosts
[ ! -e /etc/nsswitch.conf ] || mount -n --bind "$HOME/nsswitch.conf" /etc/nsswitch.conf
eval "$2""#;

/// An authority, and one certificate from it for the cache and the origins.
const CERTIFY: &str = "new='openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes'
$new -subj /CN=authority -addext keyUsage=keyCertSign -out ca.pem -keyout ca.key
$new -subj /CN=site -CA ca.pem -CAkey ca.key -out cache.pem -keyout cache.key \
    -addext basicConstraints=CA:FALSE \
    -addext 'subjectAltName=DNS:*.example.org,DNS:*.cdn.example.org'";

/// Where names lead. A client can reach an upstream host only through the cache, unless it is `direct`.
#[derive(Clone, Copy, Default)]
pub(crate) struct Names {
    /// To the origin, for the cache.
    pub(crate) upstream: &'static [&'static str],
    /// To the cache, for clients, as `cache.example.org` does.
    pub(crate) cached: &'static [&'static str],
    /// To the origin, for clients.
    pub(crate) direct: &'static [&'static str],
}

pub(crate) struct Site {
    pub(crate) recipe: Recipe,
    namespace: Namespace,
    cache: Option<Daemon>,
    folder: TempDir,
}

impl Site {
    /// One with no servers yet, or `None` if the test is to be skipped.
    pub(crate) fn new(heading: &str, names: Names, clients: &[&str]) -> Option<Self> {
        let mut programs = ["curl", "mount", "openssl", "unshare"]
            .iter()
            .chain(clients);
        if !lab::available() || !programs.all(|program| testkit::has(program)) {
            return None;
        }
        let site = Self {
            recipe: Recipe::under(heading),
            namespace: Namespace::new().unwrap(),
            cache: None,
            folder: TempDir::new().unwrap(),
        };
        for address in [origin::ADDRESS, CACHE] {
            let add = format!("ip address add {address}/32 dev lo");
            site.namespace.run(&add).unwrap();
        }
        let lines = |address: &str, names: &[&str]| {
            names.iter().fold(String::new(), |mut lines, name| {
                let _ = writeln!(lines, "{address} {name}");
                lines
            })
        };
        site.write("nsswitch.conf", "hosts: files\n");
        site.write("cache.hosts", lines(origin::ADDRESS, names.upstream));
        let cached = lines(CACHE, &[names.cached, &["cache.example.org"]].concat());
        let direct = lines(origin::ADDRESS, names.direct);
        site.write("client.hosts", cached + &direct);
        site.run(CERTIFY);
        Some(site)
    }

    /// Starts the origin, and then the cache by the commands at the top of the page.
    pub(crate) fn start(
        &mut self,
        answer: impl Fn(&Message) -> Reply + Send + Sync + 'static,
    ) -> Arc<Origin> {
        let folder = self.folder.path();
        let origin = self.namespace.enter(|| Origin::start(folder, answer));
        self.write("site.toml", self.recipe.block("toml"));
        let top = Recipe::under("HTTP recipes");
        let (check, serve) = top.block("sh").split_once('\n').unwrap();
        assert_accepts(&mut self.shell("cache.hosts", check));
        let serve = format!("exec {serve}");
        self.cache = Some(Daemon::start(&mut self.shell("cache.hosts", &serve)));
        origin
    }

    fn shell(&self, hosts: &str, script: &str) -> Command {
        let path = std::env::var("PATH").unwrap_or_default();
        let ours = Path::new(BINARY).parent().unwrap().display();
        let mut command = self.namespace.command("unshare");
        command
            .args(["--mount", "--propagation=private", "sh", "-ec", WITH_HOSTS])
            .args(["sh", hosts, script])
            .current_dir(self.folder.path())
            // The user's proxies, indexes and credentials stay out.
            .env_clear()
            .env("PATH", format!("{ours}:{path}"))
            .env("HOME", self.folder.path())
            .env("SSL_CERT_FILE", self.path("ca.pem"));
        command
    }

    /// What a client's shell script prints. It must succeed.
    #[track_caller]
    pub(crate) fn run(&self, script: &str) -> String {
        succeeds(&mut self.shell("client.hosts", script))
    }

    /// The response that curl gets with these `arguments`.
    #[track_caller]
    pub(crate) fn curl(&self, arguments: &str) -> Message {
        let curl = "curl --silent --show-error --http1.1 --max-time 60 --dump-header -";
        let head = self.run(&format!(": > body; {curl} --output body {arguments}"));
        Message {
            head,
            body: self.read("body"),
            is_whole: true,
        }
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    #[track_caller]
    pub(crate) fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).expect(name)
    }

    pub(crate) fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        let path = self.path(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, content).unwrap();
    }
}

/// A shell's line that puts the Python with boto3 and pip first on the path.
pub(crate) fn use_python() -> Option<String> {
    let python = testkit::installed(BINARY, "boto3/bin/python")?;
    Some(format!("PATH='{}':$PATH", python.parent()?.display()))
}

/// An empty record.
pub(crate) const NOTHING: [&str; 0] = [];
