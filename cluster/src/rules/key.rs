//! What a URL is stored, steered, pinned and purged by.

use std::borrow::Cow;
use std::iter;
use std::sync::Arc;

use super::glob::{Glob, NameGlob};
use super::{Rule, RuleMatcher, RuleSet, RuleSettings};
use crate::{Config, HttpUrl, steering_hash};

impl RuleSettings {
    /// The key of `url`: that itself, or else `buffer` with the key in it.
    #[inline]
    pub fn key<'a>(&self, url: &'a HttpUrl, buffer: &'a mut HttpUrl) -> &'a HttpUrl {
        let filters = !self.ignore_query.is_empty() && url.query().is_some();
        if self.key_host.is_none() && !filters {
            return url;
        }
        let parameters = url.query().into_iter().flat_map(|query| query.split('&'));
        let kept = parameters.filter(|parameter| !self.ignores(parameter));
        buffer.set_like(url, self.key_host.as_deref(), kept);
        buffer
    }

    fn ignores(&self, parameter: &str) -> bool {
        let name = &parameter[..parameter.bytes().take_while(|&byte| byte != b'=').count()];
        // What follows a semicolon is another parameter to some origins.
        let covers = |glob: &NameGlob| {
            glob.matches(name) && (glob.matches_all() || parameter.bytes().all(|byte| byte != b';'))
        };
        self.ignore_query.iter().any(covers)
    }

    /// How a `target` writes the `key` of its `url`, unless that is the normal form. An origin may
    /// answer each spelling differently.
    #[inline]
    pub fn spelling<'a>(
        &self,
        target: &'a [u8],
        url: &HttpUrl,
        key: &HttpUrl,
    ) -> Option<Cow<'a, [u8]>> {
        if target == url.target().as_bytes() {
            return None;
        } else if key.target() == url.target() {
            return Some(target.into());
        }
        let mut halves = target.splitn(2, |&byte| byte == b'?');
        let mut spelling = halves.next()?.to_vec();
        // The normal form has the same parameters, in the same order.
        let parameters = (halves.next()?.split(|&byte| byte == b'&')).zip(url.query()?.split('&'));
        let kept = parameters.filter(|(_, normal)| !self.ignores(normal));
        for (separator, (written, _)) in iter::once(b'?').chain(iter::repeat(b'&')).zip(kept) {
            spelling.push(separator);
            spelling.extend_from_slice(written);
        }
        (spelling != key.target().as_bytes()).then_some(spelling.into())
    }
}

/// The keys of names under one file's rules.
pub struct Keys<'a> {
    rules: &'a [Rule],
    matcher: RuleMatcher,
    seed: u64,
}

/// One key to purge.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct KeyPurge {
    /// The key.
    pub key: HttpUrl,
    /// Whether all that starts with it goes too.
    pub as_prefix: bool,
}

impl<'a> Keys<'a> {
    /// Those of a valid file.
    pub fn new(config: &'a Config) -> Self {
        let set = RuleSet::new(&config.http.rules).expect("the file is valid");
        Self::with(config, &set)
    }

    /// The same, with its rules compiled.
    pub fn with(config: &'a Config, set: &RuleSet) -> Self {
        Self {
            rules: &config.http.rules,
            matcher: set.matcher(),
            seed: config.seed,
        }
    }

    /// The settings for a request with cookies of these names.
    pub fn settings(&mut self, url: &HttpUrl, cookies: &[String]) -> Arc<RuleSettings> {
        let cookies = cookies.iter().map(String::as_bytes);
        self.matcher.settings(url, cookies)
    }

    /// The key of a URL.
    pub fn of(&mut self, url: &HttpUrl) -> HttpUrl {
        let settings = self.settings(url, &[]);
        settings.key(url, &mut HttpUrl::default()).clone()
    }

    /// The steering hash of an NDN name, or of a URL's key.
    pub fn steering_hash(&mut self, name: &str) -> Result<u64, String> {
        match (!self.rules.is_empty()).then(|| name.parse()) {
            Some(Ok(url)) => Ok(self.of(&url).steering_hash(self.seed)),
            _ => steering_hash(name, self.seed),
        }
    }

    /// What a purge of `url` must remove. The URL itself is among it, since a change of the rules
    /// would bring back what was stored before there were any.
    pub fn to_purge(&mut self, url: &HttpUrl, as_prefix: bool) -> Vec<KeyPurge> {
        let (key, mut purges) = (self.of(url), Vec::new());
        let mut add = |key, as_prefix| {
            let purge = KeyPurge { key, as_prefix };
            purges.extend((!purges.contains(&purge)).then_some(purge));
        };
        add(url.clone(), as_prefix);
        if as_prefix && url.query().is_none() {
            for host in self.key_hosts_under(url) {
                let mut shared = HttpUrl::default();
                shared.set_like(url, Some(host), iter::empty());
                add(shared, true);
            }
        } else if as_prefix && key.query().is_none() {
            // As a prefix, a key that has lost its query would take longer paths too.
            let mut queries = HttpUrl::default();
            queries.set_like(&key, None, iter::once(""));
            add(key, false);
            add(queries, true);
        } else {
            add(key, as_prefix);
        }
        purges
    }

    /// The hosts that the keys of URLs which start with `prefix` may have.
    fn key_hosts_under(&self, prefix: &HttpUrl) -> impl Iterator<Item = &'a str> {
        let host = Glob::of_name(prefix.host().trim_end_matches('.'));
        let paths = Glob::starting_with(prefix.path());
        let rules = self.rules.iter();
        (rules.filter(move |rule| rule.overlaps(&host, &paths)))
            .filter_map(|rule| Some(rule.key_host.as_ref()?.0.as_ref()?.0.as_str()))
    }
}
