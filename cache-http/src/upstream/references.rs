//! Rewrites references to an origin's own URLs, which clients may have no way to.

use cluster::HttpUrl;

use crate::semantics::headers::Headers;
use crate::semantics::reference::split_root;

/// How an origin's URLs stand to the cache's.
pub(super) struct Mapping<'a> {
    pub(super) server: &'a HttpUrl,
    pub(super) asked: &'a HttpUrl,
    /// What clients have in place of the server's path, if that is not simply put before theirs.
    pub(super) stripped_prefix: Option<&'a str>,
}

impl Mapping<'_> {
    pub(super) fn point_at_cache(&self, headers: &mut Headers) {
        for name in ["Location", "Content-Location", "Refresh"] {
            let rewritten = || {
                let value = str::from_utf8(headers.get(name)?).ok()?;
                let start = if name == "Refresh" {
                    value.find('=')? + 1
                } else {
                    0
                };
                let reference = value[start..].trim_start_matches([' ', '\'', '"']);
                let before = &value[..value.len() - reference.len()];
                Some(format!("{before}{}", self.at_cache(reference)?))
            };
            if let Some(value) = rewritten() {
                headers.set(name, value);
            }
        }
    }

    /// The cache's URL for `reference`, if that is one of the origin's.
    fn at_cache(&self, reference: &str) -> Option<String> {
        let is_mapped = self.stripped_prefix.is_some();
        if reference.starts_with('/') && !reference.starts_with("//") {
            // Two slashes would make its first segment a host.
            return (self.target_at_cache(reference))
                .filter(|own| is_mapped && !own.starts_with("//"));
        }
        let (root, target) = split_root(reference)?;
        let scheme = match (root.starts_with("//"), self.server.is_secure()) {
            (true, true) => "https:",
            (true, false) => "http:",
            (false, _) => "",
        };
        let named: HttpUrl = format!("{scheme}{root}").parse().ok()?;
        let root = if named.authority() == self.asked.authority() {
            is_mapped.then_some(root)
        } else {
            (named.root() == self.server.root()).then(|| self.asked.root())
        };
        Some(format!("{}{}", root?, self.target_at_cache(target)?))
    }

    fn target_at_cache(&self, target: &str) -> Option<String> {
        let rest = target.strip_prefix(self.server.path().trim_end_matches('/'))?;
        let is_under = rest.is_empty() || rest.starts_with(['/', '?', '#']);
        is_under.then(|| match self.stripped_prefix {
            Some("") if !rest.starts_with('/') => format!("/{rest}"),
            prefix => format!("{}{rest}", prefix.unwrap_or_default()),
        })
    }
}
