//! Which origins serve a URL, and how they have fared. No request goes anywhere else.

use std::net::IpAddr;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use cluster::{Config, HttpUrl, OriginUrl};
use rustc_hash::FxHashMap;

/// How long an origin that failed is tried only after its stand-ins.
const PENALTY_MS: u64 = 10_000;

#[derive(Default)]
pub(crate) struct Routes {
    /// By `a.test`, or by `.a.test` for the names under it.
    by_host: FxHashMap<String, Vec<Route>>,
    any_host: Vec<Route>,
}

/// The origins of one prefix, in the file's order.
pub(crate) struct Route {
    /// Without a slash at its end.
    pub(super) prefix: String,
    origins: Vec<Origin>,
}

/// Times are those of [`cache_store::now_ms`], or 0 if the last request went well.
pub(super) struct Origin {
    pub(super) url: HttpUrl,
    pub(super) keeps_host: bool,
    penalised_at: AtomicU64,
    /// When it last could not be reached, or did not answer in time.
    silent_at: AtomicU64,
}

impl Routes {
    pub(crate) fn new(config: &Config) -> Self {
        let mut all = Self::default();
        for origin in &config.origins {
            let (OriginUrl::Http(url), Ok(pattern)) = (&origin.url, origin.http_pattern()) else {
                continue;
            };
            let routes = match &origin.host {
                Some(host) => {
                    let host = host.trim_start_matches('*').to_ascii_lowercase();
                    all.by_host.entry(host).or_default()
                }
                None => &mut all.any_host,
            };
            let is_address = url
                .host()
                .trim_matches(['[', ']'])
                .parse::<IpAddr>()
                .is_ok();
            let origin = Origin {
                url: url.clone(),
                keeps_host: origin.keep_host.unwrap_or(is_address),
                penalised_at: AtomicU64::new(0),
                silent_at: AtomicU64::new(0),
            };
            let prefix = pattern.path().trim_end_matches('/').to_owned();
            if let Some(route) = routes.iter_mut().find(|route| route.prefix == prefix) {
                route.origins.push(origin);
            } else {
                let at = routes.partition_point(|route| route.prefix.len() > prefix.len());
                let origins = vec![origin];
                routes.insert(at, Route { prefix, origins });
            }
        }
        all
    }

    /// The route of the most exact host that has one, and of those the one with the longest prefix.
    #[inline]
    pub(crate) fn find(&self, url: &HttpUrl) -> Option<&Route> {
        let (host, path) = (url.host(), url.path());
        let covers = |route: &&Route| {
            let rest = path.strip_prefix(&route.prefix);
            rest.is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
        };
        let named = || {
            let suffixes = host.match_indices('.').map(|(at, _)| &host[at..]);
            let mut hosts = [host].into_iter().chain(suffixes);
            hosts.find_map(|host| self.by_host.get(host)?.iter().find(covers))
        };
        let named = (!self.by_host.is_empty()).then(named).flatten();
        named.or_else(|| self.any_host.iter().find(covers))
    }
}

impl Route {
    /// The origins in the order to try them.
    pub(super) fn in_order(&self, now: u64) -> Vec<&Origin> {
        let mut origins: Vec<_> = self.origins.iter().collect();
        let penalty = |origin: &&Origin| {
            Some(origin.penalised_at.load(Relaxed)).filter(|at| now < at + PENALTY_MS)
        };
        origins.sort_by_cached_key(penalty);
        // One request finds out whether an origin is back, while the others still avoid it.
        if origins[0].penalised_at.load(Relaxed) != 0 {
            origins[0].penalised_at.store(now, Relaxed);
        }
        origins
    }

    /// Whether every origin has been silent since `time`, and has not answered after that.
    pub(crate) fn is_silent_since(&self, time: u64) -> bool {
        (self.origins.iter()).all(|origin| origin.silent_at.load(Relaxed) > time)
    }
}

impl Origin {
    /// The path that goes before each request's, without a slash at its end.
    pub(super) fn base_path(&self) -> &str {
        self.url.path().trim_end_matches('/')
    }

    pub(super) fn note(&self, has_failed: bool, is_silent: bool, now: u64) {
        self.penalised_at
            .store(u64::from(has_failed) * now, Relaxed);
        self.silent_at.store(u64::from(is_silent) * now, Relaxed);
    }
}
