//! `Cache-Control`, and the fields that override it for a CDN.

use http::HeaderName;

use super::fields::{list, members, number, split_once};
use super::headers::Headers;

/// What we call ourselves in `Surrogate-Capability`.
pub(crate) const CAPABILITY: &str = "hashroute=\"Surrogate/1.0\"";
const SURROGATE_NAME: &[u8] = b"hashroute";
/// RFC 9111 lets any greater number of seconds count as this.
pub(crate) const MAX_SECONDS: u64 = 1 << 31;

/// The directives of a request or a response. Times are in milliseconds.
#[derive(Clone, Debug, Default, PartialEq)]
#[expect(clippy::struct_excessive_bools, reason = "independent directives")]
pub(crate) struct Directives {
    pub(crate) max_age: Option<u64>,
    pub(crate) s_maxage: Option<u64>,
    pub(crate) max_stale: Option<u64>,
    pub(crate) min_fresh: Option<u64>,
    pub(crate) stale_while_revalidate: Option<u64>,
    pub(crate) stale_if_error: Option<u64>,
    pub(crate) no_store: bool,
    pub(crate) no_cache: bool,
    pub(crate) private: bool,
    pub(crate) public: bool,
    pub(crate) must_revalidate: bool,
    pub(crate) proxy_revalidate: bool,
    pub(crate) must_understand: bool,
    pub(crate) only_if_cached: bool,
    /// The fields that `private` or `no-cache` names.
    pub(crate) personal_fields: Vec<HeaderName>,
    /// Whether they are addressed to a CDN, so that `Expires` does not apply.
    pub(crate) targeted: bool,
}

impl Directives {
    /// Those of `Cache-Control`.
    pub(crate) fn of(headers: &Headers) -> Self {
        Self::parse(list(headers, "cache-control"))
    }

    /// Drops those by which a request turns down what is stored and fresh.
    pub(crate) fn forget_reload(&mut self) {
        (self.no_cache, self.no_store) = (false, false);
        (self.max_age, self.min_fresh) = (None, None);
    }

    /// Those that govern a response here.
    pub(crate) fn of_response(headers: &Headers) -> Self {
        let targeted = Self::for_cdn(headers).or_else(|| Self::for_surrogate(headers));
        targeted.map_or_else(
            || Self::of(headers),
            |directives| Self {
                targeted: true,
                ..directives
            },
        )
    }

    /// RFC 9213: a field that is no structured dictionary is ignored.
    fn for_cdn(headers: &Headers) -> Option<Self> {
        let all = || list(headers, "cdn-cache-control");
        let is_structured = |member: &[u8]| {
            let (name, argument) = split_once(member, b'=').unwrap_or((member, b"?1"));
            let is_key = |byte: &u8| byte.is_ascii_alphanumeric() || b"_-.*;".contains(byte);
            name.iter().all(is_key)
                && argument.first().is_some_and(u8::is_ascii_graphic)
                && (name != b"max-age" || number(argument).is_some())
        };
        (all().next().is_some() && all().all(is_structured)).then(|| Self::parse(all()))
    }

    fn for_surrogate(headers: &Headers) -> Option<Self> {
        let addressed_to = |target: &'static [u8]| {
            list(headers, "surrogate-control").filter_map(move |member| {
                let (directive, to) = split_once(member, b';').unwrap_or((member, b""));
                (to.trim_ascii() == target).then_some(directive)
            })
        };
        [SURROGATE_NAME, b""]
            .into_iter()
            .map(|target| Self::parse(addressed_to(target)))
            .find(|directives| directives.no_store || directives.max_age.is_some())
    }

    fn parse<'a>(directives: impl Iterator<Item = &'a [u8]>) -> Self {
        let mut all = Self::default();
        for directive in directives {
            let (name, argument) = split_once(directive, b'=').unwrap_or((directive, b""));
            all.add(&name.to_ascii_lowercase(), unquoted(argument));
        }
        all
    }

    fn add(&mut self, name: &[u8], argument: &[u8]) {
        // A malformed time counts as none at all, and of two the shorter stands.
        let time = number(argument).unwrap_or(0).min(MAX_SECONDS) * 1000;
        let shorten = |known: &mut Option<u64>| *known = Some(known.unwrap_or(time).min(time));
        match name {
            b"max-age" => shorten(&mut self.max_age),
            b"s-maxage" => shorten(&mut self.s_maxage),
            b"max-stale" if argument.is_empty() => self.max_stale = Some(MAX_SECONDS * 1000),
            b"max-stale" => shorten(&mut self.max_stale),
            b"min-fresh" => shorten(&mut self.min_fresh),
            b"stale-while-revalidate" => shorten(&mut self.stale_while_revalidate),
            b"stale-if-error" => shorten(&mut self.stale_if_error),
            b"no-cache" | b"private" if let Some(names) = field_names(argument) => {
                self.personal_fields.extend(names);
            }
            b"no-cache" => self.no_cache = true,
            b"private" => self.private = true,
            b"no-store" => self.no_store = true,
            b"public" => self.public = true,
            b"must-revalidate" => self.must_revalidate = true,
            b"proxy-revalidate" => self.proxy_revalidate = true,
            b"must-understand" => self.must_understand = true,
            b"only-if-cached" => self.only_if_cached = true,
            _ => {}
        }
    }
}

fn unquoted(text: &[u8]) -> &[u8] {
    match text {
        [b'"', inner @ .., b'"'] => inner,
        _ => text,
    }
}

fn field_names(argument: &[u8]) -> Option<Vec<HeaderName>> {
    let names = members(argument).map(|name| HeaderName::from_bytes(name).ok());
    names
        .collect::<Option<Vec<_>>>()
        .filter(|names| !names.is_empty())
}

#[cfg(test)]
mod tests {
    use super::Directives;
    use crate::semantics::headers::Headers;

    #[test]
    fn a_valid_cdn_field_replaces_cache_control() {
        let governing = |cdn: &str| {
            let lines = format!("cache-control: max-age=1\ncdn-cache-control: {cdn}");
            let directives = Directives::of_response(&Headers::of(&lines));
            (directives.max_age, directives.no_store)
        };
        assert_eq!(governing("max-age=60, other"), (Some(60_000), false));
        assert_eq!(governing("no-store"), (None, true));
        for invalid in ["", "max-age=\"60\"", "max-age =60", "max-age=60, &&"] {
            assert_eq!(governing(invalid), (Some(1000), false), "{invalid}");
        }
    }

    #[test]
    fn no_other_directive_undoes_private() {
        let others = [
            "public",
            "a=\"b,\\\"\"",
            "max-age=9",
            "private=\"x\"",
            "",
            "é",
        ];
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let mut all: Vec<_> = (0..4).filter_map(|_| random.choice(others)).collect();
            all.insert(random.usize(..5), "Private");
            let line = format!("cache-control: {}", all.join(","));
            assert!(Directives::of(&Headers::of(&line)).private, "{line}");
        }
    }
}
