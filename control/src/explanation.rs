//! How the rules and the origins handle one HTTP request.

use std::fmt;

use cluster::{Config, HttpUrl, OriginTable, Routes, RuleSettings, TimeSpan};
use serde::Serialize;

/// It is shown as indented lines, each after a line break.
#[derive(Debug, Serialize)]
pub(crate) struct Explanation {
    rules: Vec<MatchedRule>,
    key: String,
    lifetime: String,
    settings: Vec<String>,
    origins: Vec<String>,
}

#[derive(Debug, Serialize)]
struct MatchedRule {
    /// From 1.
    number: usize,
    line: Option<usize>,
}

impl Explanation {
    pub(crate) fn of(routes: &Routes, url: &HttpUrl, cookies: &[String]) -> Self {
        let (config, mut keys) = (routes.config(), routes.keys());
        let settings = keys.settings(url, cookies);
        let rule = |&index: &usize| MatchedRule {
            number: index + 1,
            line: config.http.rules[index].line(),
        };
        Self {
            rules: settings.matched.iter().map(rule).collect(),
            key: keys.of(url).as_str().to_owned(),
            lifetime: lifetime(config, &settings),
            settings: settings.describe(),
            origins: origins(config, url),
        }
    }
}

fn lifetime(config: &Config, settings: &RuleSettings) -> String {
    let success = match (settings.lifetime(200), config.http.default_lifetime) {
        _ if settings.bypass => "none, since it bypasses the cache".to_owned(),
        (Some(time), _) => TimeSpan(time).to_string(),
        (None, Some(time)) => format!("the origin's, or else {time}"),
        (None, None) => "the origin's".to_owned(),
    };
    let all = [vec![success], settings.describe_other_lifetimes()];
    all.concat().join("; ")
}

/// What each origin would be asked for.
fn origins(config: &Config, url: &HttpUrl) -> Vec<String> {
    let table = OriginTable::new(config);
    let Some(route) = table.find(url) else {
        return Vec::new();
    };
    let mut origins: Vec<_> = route
        .origins
        .iter()
        .map(|&at| &config.origins[at])
        .collect();
    origins.sort_by_key(|origin| origin.weight.is_none());
    let describe = |(place, origin): (usize, &cluster::Origin)| {
        let target = origin.target_for(route, url.target().as_bytes());
        let role = match origin.weight {
            Some(weight) => format!(" (weight {weight})"),
            None if place > 0 => " (stand-in)".to_owned(),
            None => String::new(),
        };
        let (server, target) = (origin.url_for(url)?, String::from_utf8_lossy(&target));
        Some(format!("{}{target}{role}", server.root()))
    };
    origins
        .into_iter()
        .enumerate()
        .filter_map(describe)
        .collect()
}

impl fmt::Display for Explanation {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut row = |title: &str, text: &str| write!(out, "\n  {title:<9} {text}");
        let rule = |&MatchedRule { number, line }: &MatchedRule| match line {
            Some(line) => format!("{number} (line {line})"),
            None => number.to_string(),
        };
        let rules = self.rules.iter().map(rule).collect::<Vec<_>>().join(", ");
        row("rules", if rules.is_empty() { "none" } else { &rules })?;
        row("key", &self.key)?;
        row("lifetime", &self.lifetime)?;
        if !self.settings.is_empty() {
            row("settings", &self.settings.join(", "))?;
        }
        if self.origins.is_empty() {
            row("origin", "none, so it gets 404")?;
        }
        self.origins
            .iter()
            .try_for_each(|origin| row("origin", origin))
    }
}
