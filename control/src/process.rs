//! The life of a member's process: its first file, its signals and its admin server.

use std::net::{SocketAddr, TcpListener};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{self, UnixDatagram};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::thread;

use anyhow::{Context, Result};
use cluster::{AdminAddress, Config};
use cluster_secret::Secrets;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use tokio::runtime::{Builder, Runtime};
use tokio::signal::unix::{Signal, SignalKind, signal};

use crate::admin::Token;
use crate::drain_log::DrainLog;
use crate::drains::Drains;
use crate::follow::{self, FollowedFile};
use crate::reload::{self, Request};
use crate::revision::Revision;
use crate::running::{Identity, InForce, RunningMember};
use crate::saved::{Saved, StateFile};
use crate::secret_file::SecretFile;
use crate::status::SAMPLE_INTERVAL;
use crate::{Contact, Etcd, Member, Role, Source, admin, gossip};

/// How many admin requests are worked on at once.
const ADMIN_THREADS: usize = 16;

/// A member about to start. Start it on [`config`](Self::config), then [`run`](Self::run) it.
pub struct Process {
    identity: Identity,
    in_force: InForce,
    drain_log: DrainLog,
    followed: Option<FollowedFile>,
    listener: Option<TcpListener>,
    /// Hang-up, terminate and interrupt: caught from now on, and acted on once the member runs.
    signals: [Signal; 3],
    runtime: Runtime,
}

impl Process {
    /// For the member `name` of the cluster at `source`, which keeps its state in `state_dir`.
    pub fn new(source: Source, name: &str, role: Role, state_dir: Option<&Path>) -> Result<Self> {
        let state = StateFile::new(state_dir, &source, name);
        let saved = state.read().unwrap_or_else(|error| {
            tracing::warn!(cause = %format!("{error:#}"), "starting without the saved state");
            Saved::default()
        });
        let (followed, mut revision) = match &source {
            Source::File(path) => (
                Some(FollowedFile::new(path.clone(), |path| {
                    Ok(Config::load(path)?)
                })),
                Revision::of_file(path, saved.drains.clone())?,
            ),
            Source::Etcd(etcd) => (None, newest_or_saved(etcd, &saved)?),
        };
        let address = Contact::admin_of(&revision.written, name, role)?;
        let secret_file = SecretFile::open(&revision.written)?;
        let mut drain_log = DrainLog::default();
        if followed.is_some() {
            drain_log = caught_up(&saved, &revision.written, name, &secret_file.secrets)?;
            revision.drains = drain_log.drains(&revision.written);
            if revision.drains != saved.drains || drain_log != saved.drain_log {
                // Should this fail, the next start works them out again.
                let _ = state.write_log(&revision.drains, &drain_log);
            }
        }
        let process = Self::with(
            name,
            role,
            Some((source, state)),
            revision,
            address,
            secret_file,
        )?;
        Ok(Self {
            drain_log,
            followed,
            ..process
        })
    }

    /// For the only node of a cluster that has no cluster file. `read` gives its settings, and does
    /// so again when the file `rules` changes. Its admin API is at `admin`, if given.
    pub fn alone(
        read: impl Fn() -> Result<Config> + Clone + Send + 'static,
        rules: Option<PathBuf>,
        admin: Option<SocketAddr>,
    ) -> Result<Self> {
        let read_again = read.clone();
        let followed = rules.map(|path| FollowedFile::new(path, move |_| read_again()));
        let config = read()?;
        let name = config.nodes[0].name.clone();
        let address = admin.map_or(
            AdminAddress::Default([admin::DEFAULT_ADDRESS; 2]),
            AdminAddress::Given,
        );
        let secret_file = SecretFile::open(&config)?;
        let revision = Revision::of_config(Arc::new(config), Drains::default())?;
        let process = Self::with(&name, Role::Node, None, revision, address, secret_file)?;
        Ok(Self {
            followed,
            ..process
        })
    }

    fn with(
        name: &str,
        role: Role,
        source: Option<(Source, StateFile)>,
        revision: Revision,
        address: AdminAddress,
        secret_file: SecretFile,
    ) -> Result<Self> {
        // Each server bounds its connections by what this leaves room for.
        if let Ok((_, hard)) = getrlimit(Resource::RLIMIT_NOFILE) {
            let _ = setrlimit(Resource::RLIMIT_NOFILE, hard, hard);
        }
        let is_exposed = matches!(address, AdminAddress::Given(at) if !at.ip().is_loopback());
        let in_force = InForce::new(revision, is_exposed)?;
        let runtime = Builder::new_current_thread()
            .max_blocking_threads(ADMIN_THREADS)
            .thread_name("admin")
            .enable_all()
            .build()?;
        let signals = {
            let _context = runtime.enter();
            [
                signal(SignalKind::hangup())?,
                signal(SignalKind::terminate())?,
                signal(SignalKind::interrupt())?,
            ]
        };
        Ok(Self {
            identity: Identity {
                name: name.to_owned(),
                role,
                source,
                is_exposed,
                secret_file,
            },
            in_force,
            drain_log: DrainLog::default(),
            followed: None,
            listener: admin::bind(address)?,
            signals,
            runtime,
        })
    }

    /// The file to start on.
    pub fn config(&self) -> Arc<Config> {
        self.in_force.routes.config().clone()
    }

    /// The secrets to start on, which it keeps up to date.
    pub fn secrets(&self) -> Secrets {
        self.identity.secret_file.secrets.clone()
    }

    /// Follows the file and serves the admin API until SIGTERM or SIGINT.
    pub fn run(self, member: Arc<dyn Member>) -> Result<()> {
        let [mut hangup, mut terminate, mut interrupt] = self.signals;
        let running = RunningMember::new(self.identity, self.in_force, self.drain_log, member);
        let running = Arc::new(running);
        let (reload, hangups) = mpsc::sync_channel(1);
        let can_reload = running.identity.source.is_some() || self.followed.is_some();
        start_following(&running, self.followed, hangups).context("cannot start a thread")?;
        if can_reload {
            take_reload_requests(reload.clone());
        }
        let result = self.runtime.block_on(async {
            if let Some(listener) = self.listener {
                tracing::info!(url = %format!("http://{}/", listener.local_addr()?), "admin API and status page");
                listener.set_nonblocking(true)?;
                let listener = tokio::net::TcpListener::from_std(listener)?;
                tokio::spawn(admin::serve(listener, running.clone()));
            }
            let (name, revision) = (&running.identity.name, running.in_force().revision.id);
            tracing::info!(%name, %revision, "ready");
            tell_systemd("READY=1");
            loop {
                tokio::select! {
                    // If the queue is full, a reload is due anyway.
                    _ = hangup.recv() => drop(reload.try_send(Request::default())),
                    _ = terminate.recv() => break,
                    _ = interrupt.recv() => break,
                }
            }
            tracing::info!("stopping");
            tell_systemd("STOPPING=1");
            Ok(())
        });
        self.runtime.shutdown_background();
        result
    }
}

/// The saved drains, with what the file and the other members have to say since.
fn caught_up(saved: &Saved, config: &Config, name: &str, secrets: &Secrets) -> Result<DrainLog> {
    let mut log = saved.drain_log.clone();
    log.adopt(&saved.drains);
    log.follow(&saved.drains, config);
    let token = Token::find(config.admin.token_file.as_deref())?;
    for theirs in gossip::fetch(config, name, token, secrets, &log, gossip::MANY) {
        log.merge(theirs, config);
    }
    Ok(log)
}

fn newest_or_saved(etcd: &Etcd, saved: &Saved) -> Result<Revision> {
    etcd.read()
        .and_then(|contents| contents.revision())
        .or_else(|error| {
            let Some((id, text)) = &saved.copy else {
                return Err(error);
            };
            tracing::warn!(cause = %format!("{error:#}"), revision = %id, "starting on the last good copy");
            Ok(Revision {
                id: id.clone(),
                written: Arc::new(Config::from_bytes(text.as_bytes())?),
                drains: saved.drains.clone(),
            })
        })
}

fn start_following(
    running: &Arc<RunningMember>,
    followed: Option<FollowedFile>,
    hangups: Receiver<Request>,
) -> Result<()> {
    let spawn = |name: &str, work: Box<dyn FnOnce(&RunningMember) + Send>| {
        let running = running.clone();
        let thread = thread::Builder::new().name(name.to_owned());
        thread.spawn(move || work(&running)).map(drop)
    };
    let sample = |running: &RunningMember| {
        loop {
            thread::sleep(SAMPLE_INTERVAL);
            let totals = running.member.report().totals;
            running.history.lock().note(totals);
        }
    };
    spawn("history", Box::new(sample))?;
    let source = running.identity.source.as_ref();
    if source.is_some() {
        spawn(
            "secret",
            Box::new(|running| running.identity.secret_file.follow()),
        )?;
    }
    match (source.map(|(source, _)| source.clone()), followed) {
        (source, Some(file)) => {
            let follow = move |running: &_| follow::file(running, file, &hangups);
            spawn("reload", Box::new(follow))?;
            if source.is_some() {
                spawn("gossip", Box::new(gossip::run))?;
            }
        }
        (Some(Source::Etcd(etcd)), _) => {
            let same = etcd.clone();
            spawn(
                "etcd",
                Box::new(move |running| follow::etcd(running, &same)),
            )?;
            let follow = move |running: &_| follow::etcd_hangups(running, &etcd, &hangups);
            spawn("reload", Box::new(follow))?;
        }
        _ => {}
    }
    Ok(())
}

fn take_reload_requests(requests: SyncSender<Request>) {
    let serve = |listener| {
        let thread = thread::Builder::new().name("reload-asks".to_owned());
        thread.spawn(move || reload::serve(&listener, &requests))
    };
    if let Err(error) = reload::listen().and_then(serve) {
        tracing::warn!(%error, "`systemctl reload` cannot reach this process; SIGHUP still does");
    }
}

/// See `sd_notify(3)`.
fn tell_systemd(state: &str) {
    let Some(socket) = std::env::var_os("NOTIFY_SOCKET") else {
        return;
    };
    let send = || {
        let address = match socket.as_bytes() {
            [b'@', name @ ..] => net::SocketAddr::from_abstract_name(name)?,
            _ => net::SocketAddr::from_pathname(&socket)?,
        };
        UnixDatagram::unbound()?.send_to_addr(state.as_bytes(), &address)
    };
    if let Err(error) = send() {
        tracing::warn!(%error, "cannot notify systemd");
    }
}
