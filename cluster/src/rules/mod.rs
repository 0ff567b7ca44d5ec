//! The `[[http.rule]]` tables. `docs/http-rules.md` describes each key.
//!
//! ```text
//! Rule ─▶ check, warnings        what is refused, and what can never apply
//!   └───▶ matcher ─▶ settings    the rules that match a request, and what they add up to
//!                       └─▶ key  what a URL is stored, steered and purged by
//! ```

mod automaton;
pub(crate) mod check;
mod fields;
mod glob;
mod key;
mod matcher;
mod settings;
#[cfg(test)]
mod tests;
mod values;
mod warnings;

use serde::{Deserialize, Deserializer, Serialize};
use toml::Spanned;

pub use self::fields::FieldEdits;
pub use self::key::{KeyPurge, Keys};
pub use self::matcher::{RuleMatcher, RuleSet};
pub use self::settings::RuleSettings;
pub use self::values::is_about_one_request;

use self::glob::{HostGlob, NameGlob, PathGlob};
use self::values::{KeyHost, ListedServer, Statuses};
use crate::TimeSpan;
use crate::shorthand::{List, OrFalse};

/// An `[[http.rule]]`. A key that is absent leaves the setting to other rules.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(deny_unknown_fields, default)]
pub struct Rule {
    host: Option<List<HostGlob>>,
    path: Option<List<PathGlob>>,
    cookie: Option<List<NameGlob>>,
    status: Option<List<Statuses>>,
    lifetime: Option<OrFalse<TimeSpan>>,
    share_private: Option<bool>,
    bypass: Option<bool>,
    strip_cookies: Option<bool>,
    #[serde(deserialize_with = "values::parameters")]
    ignore_query: Option<List<NameGlob>>,
    key_host: Option<OrFalse<KeyHost>>,
    ignore_reload: Option<bool>,
    follow_redirects: Option<List<ListedServer>>,
    request_headers: Option<FieldEdits>,
    response_headers: Option<FieldEdits>,
    #[serde(skip)]
    place: Place,
}

/// Where a rule stands in its file. Moving it changes no setting, so all places are equal.
#[derive(Clone, Copy, Debug, Default)]
struct Place {
    offset: usize,
    line: Option<usize>,
}

impl PartialEq for Place {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl Rule {
    /// The line of its heading, if it was read from a file.
    pub fn line(&self) -> Option<usize> {
        self.place.line
    }

    /// Whether it has redirects followed anywhere.
    pub fn follows_redirects(&self) -> bool {
        (self.follow_redirects.as_ref()).is_some_and(|servers| !servers.is_empty())
    }

    fn sets_key(&self) -> bool {
        self.ignore_query.is_some() || self.key_host.is_some()
    }

    /// The keys that it sets, and the name of each field that it changes.
    fn settings(&self) -> Vec<(&'static str, Option<&str>)> {
        let plain = [
            ("lifetime", self.lifetime.is_some()),
            ("share_private", self.share_private.is_some()),
            ("bypass", self.bypass.is_some()),
            ("strip_cookies", self.strip_cookies.is_some()),
            ("ignore_query", self.ignore_query.is_some()),
            ("key_host", self.key_host.is_some()),
            ("ignore_reload", self.ignore_reload.is_some()),
            ("follow_redirects", self.follow_redirects.is_some()),
        ];
        let plain = (plain.into_iter()).filter_map(|(key, is_set)| is_set.then_some((key, None)));
        let fields = [
            ("request_headers", &self.request_headers),
            ("response_headers", &self.response_headers),
        ];
        let fields = fields.into_iter().flat_map(|(key, edits)| {
            let edits = edits.iter().flat_map(FieldEdits::iter);
            edits.map(move |(name, _)| (key, Some(name)))
        });
        plain.chain(fields).collect()
    }
}

pub(crate) fn with_offsets<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<Rule>, D::Error> {
    let placed = |spanned: Spanned<Rule>| {
        let (offset, mut rule) = (spanned.span().start, spanned.into_inner());
        rule.place.offset = offset;
        rule
    };
    Ok(Vec::deserialize(input)?.into_iter().map(placed).collect())
}

/// Finds the lines of rules that were read from `text`.
pub(crate) fn number_lines(rules: &mut [Rule], text: &str) {
    let (mut line, mut counted) = (1, 0);
    for Rule { place, .. } in rules {
        let skipped = text.get(counted..place.offset).unwrap_or_default();
        (line, counted) = (line + skipped.matches('\n').count(), place.offset);
        place.line = Some(line);
    }
}
