//! References to URLs, as in `Location`.

use cluster::HttpUrl;

/// The URL that `reference` means in a response to `base` (RFC 3986, section 5.2), as it is spelled.
pub(crate) fn resolve(base: &HttpUrl, reference: &[u8]) -> Option<String> {
    let (whole, root, reference) = (base.as_str(), base.root(), str::from_utf8(reference).ok()?);
    Some(match reference.as_bytes() {
        [] | [b'#', ..] => whole.to_owned(),
        [b'/', b'/', ..] => format!("{}:{reference}", whole.split_once(':')?.0),
        [b'/', ..] => format!("{root}{reference}"),
        [b'?', ..] => format!("{root}{}{reference}", base.path()),
        _ if reference.split(['/', '?', '#']).next()?.contains(':') => reference.to_owned(),
        _ => format!("{root}{}/{reference}", base.path().rsplit_once('/')?.0),
    })
}

/// What comes before an absolute reference's path, and the rest.
pub(crate) fn split_root(reference: &str) -> Option<(&str, &str)> {
    let start = reference.find("//")? + 2;
    let len = reference[start..].find(['/', '?', '#']);
    Some(reference.split_at(len.map_or(reference.len(), |len| start + len)))
}

#[cfg(test)]
mod tests {
    #[test]
    fn references_are_resolved_against_the_request() {
        let base = "http://a/b/c?q".parse().unwrap();
        let resolve = |reference: &str| {
            (super::resolve(&base, reference.as_bytes())?.parse::<cluster::HttpUrl>()).ok()
        };
        for (reference, url) in [
            ("d", "http://a/b/d"),
            ("../d?x:y", "http://a/d?x:y"),
            ("/d", "http://a/d"),
            ("?r", "http://a/b/c?r"),
            ("//e/f", "http://e/f"),
            ("HTTPS://A/", "https://a/"),
        ] {
            assert_eq!(resolve(reference).unwrap().as_str(), url);
        }
        assert_eq!(resolve("mailto:x"), None);
    }
}
