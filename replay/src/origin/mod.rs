//! Stands in for the cluster's origins: every name exists, with the size that the workload gives it.

mod http;
mod ndn;

use std::collections::BTreeSet;
use std::net::{SocketAddr, TcpListener, UdpSocket};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use anyhow::{Context, Result};
use cluster::{Config, Members, OriginUrl};
use parking_lot::Mutex;
use planner::workload::OBJECT_BYTES;
use rustc_hash::FxHashMap;

use crate::MAX_PARALLEL;

const POLL: Duration = Duration::from_millis(50);
const FRESH_SECONDS: u64 = 86_400;

/// What the origins have sent.
#[derive(Clone, Copy, Default)]
pub(crate) struct Load {
    pub(crate) requests: u64,
    pub(crate) bytes: u64,
}

struct Shared {
    members: Members,
    /// The sizes of the names lately asked for: the newer, then the older.
    sizes: Mutex<[FxHashMap<Vec<u8>, u64>; 2]>,
    load: Mutex<Load>,
    stopped: AtomicBool,
}

/// Dropping this stops them.
pub(crate) struct Origins {
    shared: Arc<Shared>,
    threads: Vec<JoinHandle<()>>,
}

impl Origins {
    pub(crate) fn start(config: &Config) -> Result<Self> {
        let mut origins = Self {
            shared: Arc::new(Shared {
                members: Members::new(config),
                sizes: Mutex::default(),
                load: Mutex::default(),
                stopped: AtomicBool::new(false),
            }),
            threads: Vec::new(),
        };
        let urls = config.origins.iter().map(|origin| &origin.url);
        let places = urls.map(place).collect::<Result<BTreeSet<_>>>()?;
        for (address, is_http) in places {
            let started = origins.listen(address, is_http);
            started.with_context(|| format!("cannot stand in for the origin at {address}"))?;
        }
        Ok(origins)
    }

    fn listen(&mut self, address: SocketAddr, is_http: bool) -> Result<()> {
        let (shared, builder) = (self.shared.clone(), thread::Builder::new());
        self.threads.push(if is_http {
            let listener = TcpListener::bind(address)?;
            socket2::SockRef::from(&listener).set_read_timeout(Some(POLL))?;
            builder.spawn(move || http::serve(&shared, &listener))?
        } else {
            let socket = UdpSocket::bind(address)?;
            socket.set_read_timeout(Some(POLL))?;
            builder.spawn(move || ndn::serve(&shared, &socket))?
        });
        Ok(())
    }

    /// Says how large an object is, before it is asked for.
    pub(crate) fn expect(&self, name: &[u8], bytes: u64) {
        let [newer, older] = &mut *self.shared.sizes.lock();
        if newer.len() >= 16 * usize::from(MAX_PARALLEL) {
            *older = std::mem::take(newer);
        }
        newer.insert(name.to_vec(), bytes);
    }

    /// The load since the last call.
    pub(crate) fn take_load(&self) -> Load {
        std::mem::take(&mut self.shared.load.lock())
    }
}

/// An origin's address, and whether it speaks HTTP.
fn place(url: &OriginUrl) -> Result<(SocketAddr, bool)> {
    let web = match url {
        OriginUrl::Udp(address) => return Ok((*address, false)),
        OriginUrl::Http(web) => web,
    };
    let port = if web.authority() == web.host() {
        ":80"
    } else {
        ""
    };
    let address = format!("{}{port}", web.authority()).parse().ok();
    let address = address.filter(|_| !web.is_secure() && web.target() == "/");
    let cause =
        || format!("--as-origin stands in only for origins like http://198.18.0.1:8000, not {url}");
    Ok((address.with_context(cause)?, true))
}

impl Drop for Origins {
    fn drop(&mut self) {
        self.shared.stopped.store(true, Relaxed);
        for thread in self.threads.drain(..) {
            let _ = thread.join();
        }
    }
}

impl Shared {
    /// Only members are answered, so that this is no reflector.
    fn answers(&self, from: SocketAddr) -> bool {
        from.ip().is_loopback() || self.members.has_ip(from.ip())
    }

    fn size_of(&self, name: &[u8]) -> u64 {
        let sizes = self.sizes.lock();
        let known = sizes.iter().find_map(|sizes| sizes.get(name));
        known.copied().unwrap_or(OBJECT_BYTES)
    }

    fn count(&self, bytes: u64) {
        let mut load = self.load.lock();
        load.requests += 1;
        load.bytes += bytes;
    }
}
