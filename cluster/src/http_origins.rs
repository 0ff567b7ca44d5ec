//! Which origins serve a URL, and what each is asked for.

use std::borrow::Cow;
use std::net::IpAddr;

use rustc_hash::FxHashMap;

use crate::error::KeyPath;
use crate::validate::{Checked, require};
use crate::{Config, HttpUrl, Origin, OriginUrl};

const MAX_WEIGHT: u16 = 1000;

/// A file's HTTP origins, by host and prefix.
#[derive(Default)]
pub struct OriginTable {
    /// By `a.test`, or by `.a.test` for the names under it.
    by_host: FxHashMap<String, Vec<OriginRoute>>,
    any_host: Vec<OriginRoute>,
}

/// The origins of one prefix.
pub struct OriginRoute {
    /// In normal form, without a slash at its end.
    pub prefix: String,
    /// Their places among the file's origins, in its order.
    pub origins: Vec<usize>,
}

impl OriginTable {
    /// That of a valid file.
    pub fn new(config: &Config) -> Self {
        let mut table = Self::default();
        for (index, origin) in config.origins.iter().enumerate() {
            let (Some(_), Ok(prefix)) = (origin.http_url(), origin.http_prefix()) else {
                continue;
            };
            let Some(hosts) = &origin.host else {
                add(&mut table.any_host, &prefix, index);
                continue;
            };
            for host in hosts.iter() {
                let host = host.trim_start_matches('*').to_ascii_lowercase();
                add(table.by_host.entry(host).or_default(), &prefix, index);
            }
        }
        table
    }

    /// The route of the most exact host that has one, and of those the one with the longest prefix.
    #[inline]
    pub fn find(&self, url: &HttpUrl) -> Option<&OriginRoute> {
        let (host, path) = (url.host(), url.path());
        let covers = |route: &&OriginRoute| {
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

fn add(routes: &mut Vec<OriginRoute>, prefix: &str, origin: usize) {
    match routes.iter_mut().find(|route| route.prefix == prefix) {
        Some(route) if route.origins.contains(&origin) => {}
        Some(route) => route.origins.push(origin),
        None => {
            let at = routes.partition_point(|route| route.prefix.len() > prefix.len());
            let (prefix, origins) = (prefix.to_owned(), vec![origin]);
            routes.insert(at, OriginRoute { prefix, origins });
        }
    }
}

impl Origin {
    /// Its `url`, if it speaks HTTP.
    pub fn http_url(&self) -> Option<&HttpUrl> {
        match &self.url {
            OriginUrl::Http(url) => Some(url),
            OriginUrl::Udp(_) => None,
        }
    }

    /// An HTTP origin's `prefix` in normal form, without a slash at its end.
    pub(crate) fn http_prefix(&self) -> Result<String, String> {
        let mut url = HttpUrl::default();
        url.set(true, b"any", self.prefix.as_bytes())
            .map_err(|error| format!("the prefix {:?} is wrong: {error}", self.prefix))?;
        if url.query().is_some() {
            return Err(format!("the prefix {:?} cannot hold a query", self.prefix));
        }
        Ok(url.path().trim_end_matches('/').to_owned())
    }

    /// Whether it is whichever of its hosts the client asks for.
    pub fn is_taken_from_host(&self) -> bool {
        self.http_url().is_some_and(|url| url.host() == "*")
    }

    /// An HTTP origin's `url`, for a request that is routed to it.
    pub fn url_for(&self, asked: &HttpUrl) -> Option<Cow<'_, HttpUrl>> {
        let url = self.http_url()?;
        if !self.is_taken_from_host() {
            return Some(Cow::Borrowed(url));
        }
        let own = url.as_str().replacen('*', asked.host(), 1);
        own.parse().ok().map(Cow::Owned)
    }

    /// Whether an HTTP origin gets the client's `Host`.
    pub fn keeps_host(&self) -> bool {
        let is_address = |url: &HttpUrl| {
            url.host()
                .trim_matches(['[', ']'])
                .parse::<IpAddr>()
                .is_ok()
        };
        (self.keep_host).unwrap_or_else(|| self.http_url().is_some_and(is_address))
    }

    /// The path that goes before each request's, without a slash at its end.
    pub fn base_path(&self) -> &str {
        (self.http_url()).map_or("", |url| url.path().trim_end_matches('/'))
    }

    /// What it is asked for in place of `target`, which is under the route's prefix and has no dot segments.
    pub fn target_for(&self, route: &OriginRoute, target: &[u8]) -> Vec<u8> {
        // By segments, since the client may have spelled them in another way.
        let stripped = route.prefix.matches('/').count() * usize::from(self.strip_prefix);
        let mut rest = target;
        for _ in 0..stripped {
            let len = rest.iter().skip(1).position(|byte| b"/?".contains(byte));
            rest = &rest[len.map_or(rest.len(), |len| len + 1)..];
        }
        match self.base_path() {
            "" if !rest.starts_with(b"/") => [b"/", rest].concat(),
            base => [base.as_bytes(), rest].concat(),
        }
    }
}

pub(crate) fn check(config: &Config) -> Checked {
    for (index, origin) in config.origins.iter().enumerate() {
        let table = "origin";
        let at = |key| KeyPath { table, index, key };
        if let Some(url) = origin.http_url() {
            check_one(origin, url, at)?;
            continue;
        }
        let is_plain = origin.host.is_none() && origin.keep_host.is_none();
        require(is_plain, at("url"), || {
            "host and keep_host are for HTTP origins only".to_owned()
        })?;
        require(
            !origin.strip_prefix && origin.weight.is_none(),
            at("url"),
            || "strip_prefix and weight are for HTTP origins only".to_owned(),
        )?;
    }
    Ok(())
}

fn check_one(origin: &Origin, url: &HttpUrl, at: impl Fn(&'static str) -> KeyPath) -> Checked {
    let hosts = origin.host.as_deref();
    require(hosts != Some(&[]), at("host"), || {
        "host needs a value; leave it out to serve any".to_owned()
    })?;
    for host in hosts.unwrap_or_default() {
        let is_valid = if origin.is_taken_from_host() {
            HttpUrl::is_host_or_domain(host)
        } else {
            HttpUrl::is_host(host.strip_prefix("*.").unwrap_or(host))
        };
        require(is_valid, at("host"), || {
            format!("the host {host:?} must be like a.test or *.a.test, with no scheme or port")
        })?;
    }
    require(
        hosts.is_some() || !origin.is_taken_from_host(),
        at("url"),
        || {
            "an origin with * in its url needs host to list the hosts, or this would be an open proxy".to_owned()
        },
    )?;
    origin
        .http_prefix()
        .map_err(|cause| (at("prefix"), cause))?;
    require(url.query().is_none(), at("url"), || {
        "an origin's URL cannot hold a query".to_owned()
    })?;
    require(
        (origin.weight).is_none_or(|weight| (1..=MAX_WEIGHT).contains(&weight)),
        at("weight"),
        || format!("weight must be 1 to {MAX_WEIGHT}; leave it out for a stand-in"),
    )
}
