//! What the rules that match one request add up to.

use std::time::Duration;

use super::glob::NameGlob;
use super::values::{ListedServer, Statuses};
use super::{FieldEdits, Rule};
use crate::shorthand::List;
use crate::{HttpUrl, TimeSpan};

/// The settings for one request. The default is that of no rule.
#[derive(Clone, Debug, Default)]
#[expect(clippy::struct_excessive_bools, reason = "independent settings")]
pub struct RuleSettings {
    /// The places of the rules that match, among all.
    pub matched: Vec<usize>,
    /// Whether it goes to the origin as it came. Then only the key's settings are kept.
    pub bypass: bool,
    /// Whether `private`, `no-store` and `Authorization` are no bar to storing.
    pub share_private: bool,
    /// Whether cookies are removed from a GET or a HEAD, and from its response.
    pub strip_cookies: bool,
    /// Whether a client's wish for a newer response is ignored.
    pub ignore_reload: bool,
    /// The changes for the origin.
    pub request_headers: FieldEdits,
    /// The changes for the client.
    pub response_headers: FieldEdits,
    pub(super) ignore_query: List<NameGlob>,
    pub(super) key_host: Option<String>,
    follow_redirects: List<ListedServer>,
    /// Each for other statuses, or overriding those before it.
    lifetimes: Vec<(Statuses, Option<Duration>)>,
}

impl RuleSettings {
    pub(super) fn of(rules: &[Rule], matched: Vec<usize>) -> Self {
        let mut sum = Self::default();
        for &index in &matched {
            sum.add(&rules[index]);
        }
        if sum.bypass {
            sum = Self {
                bypass: true,
                ignore_query: sum.ignore_query,
                key_host: sum.key_host,
                ..Self::default()
            };
        }
        Self { matched, ..sum }
    }

    fn add(&mut self, rule: &Rule) {
        fn set<T: Clone>(setting: &mut T, value: Option<&T>) {
            value.inspect(|value| setting.clone_from(value));
        }
        set(&mut self.bypass, rule.bypass.as_ref());
        set(&mut self.share_private, rule.share_private.as_ref());
        set(&mut self.strip_cookies, rule.strip_cookies.as_ref());
        set(&mut self.ignore_reload, rule.ignore_reload.as_ref());
        set(&mut self.ignore_query, rule.ignore_query.as_ref());
        set(&mut self.follow_redirects, rule.follow_redirects.as_ref());
        if let Some(host) = &rule.key_host {
            self.key_host = host.0.as_ref().map(|host| host.0.clone());
        }
        (rule.request_headers.iter()).for_each(|edits| self.request_headers.extend(edits));
        (rule.response_headers.iter()).for_each(|edits| self.response_headers.extend(edits));
        let Some(lifetime) = &rule.lifetime else {
            return;
        };
        for statuses in rule.status.as_deref().unwrap_or(&[Statuses::SUCCESS]) {
            let is_overridden =
                |old: &Statuses| [old.0.start(), old.0.end()].map(|end| statuses.0.contains(end));
            self.lifetimes
                .retain(|old| is_overridden(&old.0) != [true; 2]);
            let time = lifetime.0.map(|span| span.0);
            self.lifetimes.push((statuses.clone(), time));
        }
    }

    /// The lifetime that they give a response.
    #[inline]
    pub fn lifetime(&self, status: u16) -> Option<Duration> {
        let mut latest_first = self.lifetimes.iter().rev();
        latest_first.find(|(own, _)| own.0.contains(&status))?.1
    }

    /// Whether any redirect may be followed.
    pub fn follows_redirects(&self) -> bool {
        !self.follow_redirects.is_empty()
    }

    /// Whether a redirect to `url` is followed.
    pub fn follows_redirect_to(&self, url: &HttpUrl) -> bool {
        self.follow_redirects.iter().any(|server| server.has(url))
    }

    /// The lifetimes for other statuses than a success's, as `which` shows them. A later one wins.
    pub fn describe_other_lifetimes(&self) -> Vec<String> {
        let others = (self.lifetimes.iter()).filter(|(own, _)| !own.0.contains(&200));
        let describe = |(statuses, time): &(Statuses, Option<Duration>)| match time {
            Some(time) => format!("{statuses}: {}", TimeSpan(*time)),
            None => format!("{statuses}: the origin's"),
        };
        others.map(describe).collect()
    }

    /// The settings but for the lifetimes, likewise. Fields' values are left out, as they may be secret.
    pub fn describe(&self) -> Vec<String> {
        let flags = [
            ("bypass", self.bypass),
            ("share_private", self.share_private),
            ("strip_cookies", self.strip_cookies),
            ("ignore_reload", self.ignore_reload),
        ];
        let fields = |edits: &FieldEdits| {
            let verb = |value: Option<&str>| if value.is_some() { "set" } else { "remove" };
            let edits = (edits.iter()).map(|(name, value)| format!("{} {name}", verb(value)));
            edits.collect::<Vec<_>>().join(", ")
        };
        let lists = [
            ("ignore_query", self.ignore_query.to_string()),
            ("key_host", self.key_host.clone().unwrap_or_default()),
            ("follow_redirects", self.follow_redirects.to_string()),
            ("request_headers", fields(&self.request_headers)),
            ("response_headers", fields(&self.response_headers)),
        ];
        let flags = flags.into_iter().filter(|flag| flag.1);
        let lists = lists.into_iter().filter(|list| !list.1.is_empty());
        (flags.map(|(key, _)| key.to_owned()))
            .chain(lists.map(|(key, values)| format!("{key} ({values})")))
            .collect()
    }
}
