//! Finds the rules that can never apply. It warns only of what is certain.

use std::ops::Deref;

use super::Rule;
use super::glob::{Glob, PathGlob};
use super::values::{Statuses, is_about_one_request};
use crate::shorthand::List;
use crate::{Config, ConfigError, Origin};

impl Config {
    /// What is valid, and yet cannot be what was meant.
    pub fn warnings(&self) -> Vec<ConfigError> {
        let rules = &self.http.rules;
        let warning = |(index, rule): (usize, &Rule)| {
            let cause = by_itself(rule)
                .or_else(|| unserved(rule, &self.origins))
                .or_else(|| overridden(rules, index))?;
            Some(ConfigError {
                line: rule.line(),
                ..ConfigError::new(format!("rule {} can never apply: {cause}", index + 1))
            })
        };
        rules.iter().enumerate().filter_map(warning).collect()
    }
}

fn by_itself(rule: &Rule) -> Option<String> {
    let paths = rule.path.as_deref().unwrap_or_default();
    let mut statuses = rule.statuses().iter().flat_map(|own| own.0.clone());
    if rule.settings().is_empty() {
        Some("it sets nothing".to_owned())
    } else if let Some(path) = paths.iter().find(|path| !path.can_match()) {
        let others = paths.iter().any(PathGlob::can_match);
        let which = if others { "to " } else { "no path matches " };
        Some(format!(
            "{which}\"{path}\"; a path starts with a slash, which only ** crosses, and has no dot segments"
        ))
    } else if statuses.all(is_about_one_request) {
        Some("such a response is about one request, and is never stored".to_owned())
    } else {
        None
    }
}

fn unserved(rule: &Rule, origins: &[Origin]) -> Option<String> {
    let serves = |origin: &Origin| {
        let (Ok(prefix), Some(_)) = (origin.http_prefix(), origin.http_url()) else {
            return false;
        };
        let paths = [Glob::of_path(&prefix), Glob::starting_with(&(prefix + "/"))];
        let hosts = (origin.host.as_deref()).map_or(vec![Glob::of_name("*")], |hosts| {
            let glob = |host: &String| Glob::of_name(&host.to_ascii_lowercase());
            hosts.iter().map(glob).collect()
        });
        (hosts.iter()).any(|host| paths.iter().any(|path| rule.overlaps(host, path)))
    };
    (!origins.iter().any(serves)).then(|| "no origin serves its host and path".to_owned())
}

/// Whether other rules take each of its settings away, wherever it matches.
fn overridden(rules: &[Rule], index: usize) -> Option<String> {
    let rule = &rules[index];
    let covering: Vec<_> = (0..rules.len())
        .filter(|&other| rules[other].covers(rule))
        .collect();
    let is_lasting = |&bypass: &usize| {
        rules[bypass].bypass == Some(true)
            && rules[bypass + 1..]
                .iter()
                .all(|later| later.bypass != Some(false))
    };
    let bypass = covering
        .iter()
        .copied()
        .filter(|&other| other != index)
        .find(is_lasting);
    let mut winners = Vec::new();
    for (key, field) in rule.settings() {
        let is_same = |own: &(&str, Option<&str>)| {
            own.0 == key
                && own
                    .1
                    .unwrap_or("")
                    .eq_ignore_ascii_case(field.unwrap_or(""))
        };
        let overrides = |&later: &usize| {
            later > index
                && rules[later].settings().iter().any(is_same)
                && (key != "lifetime" || rules[later].covers_statuses(rule))
        };
        let outlasts_bypass = matches!(key, "bypass" | "ignore_query" | "key_host");
        let winner = covering.iter().copied().find(overrides);
        winners.push(winner.or(bypass.filter(|_| !outlasts_bypass))? + 1);
    }
    winners.sort_unstable();
    winners.dedup();
    let winners: Vec<_> = winners.iter().map(|rule| format!("rule {rule}")).collect();
    Some(format!(
        "wherever it matches, it is overridden or bypassed by {}",
        winners.join(" and ")
    ))
}

impl Rule {
    /// Whether it can match a URL with such a host and path.
    pub(super) fn overlaps(&self, host: &Glob, path: &Glob) -> bool {
        (self.host.as_ref()).is_none_or(|own| own.iter().any(|own| own.overlaps(host)))
            && (self.path.as_ref()).is_none_or(|own| own.iter().any(|own| own.overlaps(path)))
    }

    /// Whether it matches every request that `other` does.
    fn covers(&self, other: &Self) -> bool {
        let (any_host, any_path) = (Glob::of_name("*"), Glob::starting_with("/"));
        covers(self.host.as_ref(), other.host.as_ref(), Some(&any_host))
            && covers(self.path.as_ref(), other.path.as_ref(), Some(&any_path))
            && covers(self.cookie.as_ref(), other.cookie.as_ref(), None)
    }

    fn statuses(&self) -> &[Statuses] {
        self.status.as_deref().unwrap_or(&[Statuses::SUCCESS])
    }

    fn covers_statuses(&self, other: &Self) -> bool {
        let mut theirs = other.statuses().iter().flat_map(|own| own.0.clone());
        theirs.all(|status| self.statuses().iter().any(|own| own.0.contains(&status)))
    }
}

/// `all` is what a condition that is absent matches, if a pattern can match as much.
fn covers<T: Deref<Target = Glob>>(
    ours: Option<&List<T>>,
    theirs: Option<&List<T>>,
    all: Option<&Glob>,
) -> bool {
    ours.is_none_or(|ours| {
        let has = |their: &Glob| ours.iter().any(|own| own.covers(their));
        theirs.map_or(all.is_some_and(has), |theirs| {
            theirs.iter().all(|their| has(their))
        })
    })
}
