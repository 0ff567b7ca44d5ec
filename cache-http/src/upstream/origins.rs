//! Which origins serve a URL, and requests to them. No request goes anywhere else.

use std::cell::Cell;
use std::net::IpAddr;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use cluster::{Config, HttpUrl, OriginUrl};
use http::header::{CONTENT_LENGTH, HOST, TRANSFER_ENCODING};
use http::{HeaderMap, HeaderValue, Method};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use rustc_hash::FxHashMap;
use tokio::time::timeout;

use super::Failure;
use super::client::{self, Upload};
use crate::Counter;
use crate::ask::Ask;
use crate::reply::Reply;
use crate::rules::directives::CAPABILITY;
use crate::rules::fields::{extend_list, value};

/// How long an origin that failed is tried only after its stand-ins.
const PENALTY: Duration = Duration::from_secs(10);
const MAX_ATTEMPTS: usize = 3;

#[derive(Default)]
pub(crate) struct Origins {
    /// By `a.test`, or by `.a.test` for the names under it.
    by_host: FxHashMap<String, Vec<Route>>,
    any_host: Vec<Route>,
}

/// The origins of one prefix, in the order that they are tried.
struct Route {
    /// Without a slash at its end.
    prefix: String,
    origins: Vec<Origin>,
}

struct Origin {
    /// Without a slash at its end.
    base: String,
    keeps_host: bool,
    failed_at: Cell<Option<Instant>>,
}

impl Origins {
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
                base: url.as_str().trim_end_matches('/').to_owned(),
                keeps_host: origin.keep_host.unwrap_or(is_address),
                failed_at: Cell::new(None),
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
    fn route(&self, url: &HttpUrl) -> Option<&Route> {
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

    #[inline]
    pub(crate) fn serve(&self, url: &HttpUrl) -> bool {
        self.route(url).is_some()
    }
}

/// Sends a request to the URL's origin, or to its stand-ins if that is safe.
pub(crate) async fn send(
    ask: &Ask,
    method: &Method,
    mut headers: HeaderMap,
    mut upload: Option<Incoming>,
) -> Result<Reply, Failure> {
    let route = ask
        .site
        .origins
        .route(&ask.url)
        .ok_or(Failure::Unreachable)?;
    let mut origins: Vec<_> = route.origins.iter().collect();
    origins.sort_by_key(|origin| {
        origin
            .failed_at
            .get()
            .filter(|time| time.elapsed() < PENALTY)
    });
    extend_list(&mut headers, "cdn-loop", &ask.shared().loop_mark);
    extend_list(&mut headers, "surrogate-capability", CAPABILITY);
    let has_body = upload.is_some();
    if has_body && !headers.contains_key(CONTENT_LENGTH) {
        headers.insert(TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
    }
    let mut last = Failure::Unreachable;
    // A lone origin gets a second try, since it may have just closed an idle connection.
    let attempts = origins.len().clamp(2, MAX_ATTEMPTS);
    for origin in origins.iter().cycle().take(attempts) {
        let is_last = has_body || !method.is_idempotent() || last == Failure::Error;
        last = match origin
            .send(ask, method, headers.clone(), upload.take(), is_last)
            .await
        {
            Ok(reply) => return Ok(reply),
            Err(failure) => failure,
        };
        ask.count(Counter::OriginFailures);
        if last != Failure::Error {
            origin.failed_at.set(Some(Instant::now()));
        }
        let may_repeat = match last {
            Failure::Unreachable => origins.len() > 1,
            Failure::Error => method.is_idempotent(),
            Failure::TimedOut => false,
        };
        if has_body || !may_repeat {
            break;
        }
    }
    Err(last)
}

impl Origin {
    async fn send(
        &self,
        ask: &Ask,
        method: &Method,
        mut headers: HeaderMap,
        upload: Option<Incoming>,
        is_last_try: bool,
    ) -> Result<Reply, Failure> {
        if self.keeps_host {
            headers.insert(HOST, value(ask.url.authority()));
        }
        let is_uploading = Arc::new(AtomicBool::new(false));
        let upload = upload.map_or_else(Upload::default, |upload| {
            let is_uploading = is_uploading.clone();
            let watched = upload.map_frame(move |frame| {
                is_uploading.store(true, Relaxed);
                frame
            });
            watched.boxed_unsync()
        });
        let uri = format!("{}{}", self.base, ask.url.target());
        let request = client::request(method, uri, headers, upload)?;
        ask.count(Counter::OriginFetches);
        let patience = ask.site.config.http.origin_timeout.0;
        let clients = &ask.site.clients;
        let pool = if is_last_try {
            &clients.origins_once
        } else {
            &clients.origins
        };
        let mut response = pin!(pool.request(request));
        let response = loop {
            match timeout(patience, &mut response).await {
                Ok(response) => break response,
                Err(_) if is_uploading.swap(false, Relaxed) => {}
                Err(_) => {
                    tracing::warn!(origin = self.base, "an origin did not answer in time");
                    return Err(Failure::TimedOut);
                }
            }
        };
        let response = response.map_err(|error| {
            let failure = client::failure(&error);
            let cause = format!("{:#}", anyhow::Error::new(error));
            tracing::warn!(origin = self.base, cause, "a request to an origin failed");
            failure
        })?;
        Ok(client::reply(
            response,
            patience,
            Some(ask.worker.tally.clone()),
        ))
    }
}
