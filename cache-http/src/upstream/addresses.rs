//! The addresses of a server, which follow its name in the DNS.

use std::cell::{Cell, RefCell};
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::time::{Duration, Instant};

use cluster::HttpUrl;
use tokio::sync::Mutex;

/// Older addresses are looked up again, while requests go on with them.
const REFRESH: Duration = Duration::from_secs(5);
/// Requests wait for that if they are older than this.
const MAX_AGE: Duration = Duration::from_secs(30);

pub(super) struct Addresses {
    /// A name, or an IP address without brackets.
    pub(super) host: String,
    port: u16,
    /// In the order to try them.
    known: RefCell<Vec<SocketAddr>>,
    /// `None` for an IP address.
    looked_up: Option<Cell<Instant>>,
    looking_up: Mutex<()>,
}

impl Addresses {
    pub(super) fn of(url: &HttpUrl) -> Rc<Self> {
        Self::new(url.host().trim_matches(['[', ']']).to_owned(), url.port())
    }

    pub(super) fn new(host: String, port: u16) -> Rc<Self> {
        let address = host.parse::<IpAddr>().ok().map(|ip| (ip, port).into());
        Rc::new(Self {
            looked_up: address.is_none().then(|| Instant::now().into()),
            known: Vec::from_iter(address).into(),
            looking_up: Mutex::default(),
            host,
            port,
        })
    }

    pub(super) fn all(&self) -> Vec<SocketAddr> {
        self.known.borrow().clone()
    }

    pub(super) fn has(&self, address: SocketAddr) -> bool {
        self.known.borrow().contains(&address)
    }

    pub(super) fn has_several(&self) -> bool {
        self.known.borrow().len() > 1
    }

    /// Puts this one first, or else the second.
    pub(super) fn prefer(&self, address: Option<SocketAddr>) {
        let mut known = self.known.borrow_mut();
        let place = known.iter().position(|&own| Some(own) == address);
        let place = place.unwrap_or(1).min(known.len());
        known.rotate_left(place);
    }

    /// Brings them up to date, waiting at most `timeout`. Old ones stay while the DNS fails.
    pub(super) async fn refresh(self: &Rc<Self>, timeout: Duration) -> io::Result<()> {
        let Some(looked_up) = &self.looked_up else {
            return Ok(());
        };
        let (age, is_unknown) = (looked_up.get().elapsed(), self.known.borrow().is_empty());
        if is_unknown || age > MAX_AGE {
            let outcome = tokio::time::timeout(timeout, self.look_up()).await;
            if self.known.borrow().is_empty() {
                return outcome?;
            }
        } else if age > REFRESH && self.looking_up.try_lock().is_ok() {
            let own = self.clone();
            tokio::task::spawn_local(async move { own.look_up().await });
        }
        Ok(())
    }

    async fn look_up(&self) -> io::Result<()> {
        let _one_at_a_time = self.looking_up.lock().await;
        let Some(looked_up) = &self.looked_up else {
            return Ok(());
        };
        if looked_up.get().elapsed() <= REFRESH && !self.known.borrow().is_empty() {
            return Ok(());
        }
        looked_up.set(Instant::now());
        let mut found: Vec<_> = tokio::net::lookup_host((&*self.host, self.port))
            .await?
            .collect();
        let mut known = self.known.borrow_mut();
        // What is known to work keeps its place.
        found.sort_by_key(|new| {
            known
                .iter()
                .position(|old| old == new)
                .unwrap_or(usize::MAX)
        });
        *known = found;
        Ok(())
    }
}
