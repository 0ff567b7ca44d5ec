//! What redirects say of the response that they lead to. The last server knows nothing of them, so
//! this goes into its response's fields, where it holds at other nodes and in clients too.

use cache_store::now_ms;
use http::StatusCode;

use crate::audience::Audience;
use crate::request::Request;
use crate::semantics::date::date_ms;
use crate::semantics::directives::Directives;
use crate::semantics::fields::{list, split_once};
use crate::semantics::freshness::{stated_age, stated_lifetime};
use crate::semantics::headers::{Headers, is_named};
use crate::semantics::tags::{TAG_FIELDS, is_tag_field};

/// The directives that let a response be used for longer, or by more clients.
const GENEROUS: [&str; 6] = [
    "immutable",
    "max-age",
    "public",
    "s-maxage",
    "stale-if-error",
    "stale-while-revalidate",
];

#[derive(Default)]
pub(super) struct Trail {
    is_private: bool,
    must_revalidate: bool,
    /// How much longer all of them are fresh, if any says.
    lifetime: Option<u64>,
    /// Their `Vary`, their tags and the origin's cookies.
    fields: Headers,
}

/// How long a response stays fresh by its own word, and its age.
fn times(headers: &Headers, directives: &Directives) -> (Option<u64>, u64) {
    let date = date_ms(headers, "date").unwrap_or_else(now_ms);
    let lifetime = if directives.no_cache || directives.no_store {
        Some(0)
    } else {
        stated_lifetime(headers, directives, date)
    };
    let by_date = now_ms().saturating_sub(date) / 1000 * 1000;
    (lifetime, stated_age(headers).max(by_date))
}

impl Trail {
    /// Adds a redirect, from a server that has seen this request's own fields or none of them.
    pub(super) fn add(&mut self, redirect: &mut Headers, seen: Option<&Request>) {
        let directives = Directives::of_response(redirect);
        // To a request that anyone could make, `no-store` is only about the signed URL that it names.
        let is_for_one = |request: &Request| {
            (request.has_credentials() && !directives.is_for_all())
                || (directives.no_store && request.audience() != Audience::Anyone)
        };
        self.is_private |= directives.private || seen.is_some_and(is_for_one);
        self.must_revalidate |= directives.must_revalidate || directives.proxy_revalidate;
        let (lifetime, age) = times(redirect, &directives);
        let left = lifetime.map(|lifetime| lifetime.saturating_sub(age));
        self.lifetime = self.lifetime.into_iter().chain(left).min();
        self.fields.append(redirect.extract(|name| {
            is_named(name, "vary") || is_named(name, "set-cookie") || is_tag_field(name)
        }));
    }

    pub(super) fn apply_to(mut self, status: StatusCode, response: &mut Headers) {
        // A 304 may leave its own tags out, and those of the redirects alone would replace the stored ones.
        for name in TAG_FIELDS {
            if status == StatusCode::NOT_MODIFIED && !response.contains(name) {
                self.fields.remove(name);
            }
        }
        self.restrict(response);
        response.append(self.fields);
    }

    fn restrict(&self, response: &mut Headers) {
        let directives = Directives::of_response(response);
        let says_nothing = !self.is_private && !self.must_revalidate && self.lifetime.is_none();
        if says_nothing || directives.private || directives.no_store {
            return;
        }
        let (own, age) = times(response, &directives);
        let most = (self.lifetime).map(|left| if left == 0 { 0 } else { left + age });
        let lifetime = own.into_iter().chain(most).min().map(|time| match time {
            0 => "no-cache".to_owned(),
            time => format!("max-age={}", time / 1000),
        });
        let scope = if self.is_private {
            Some("private")
        } else {
            directives.is_for_all().then_some("public")
        };
        let revalidation = self.must_revalidate.then_some("must-revalidate");
        let is_kept = |member: &&[u8]| {
            let name = split_once(member, b'=').map_or(*member, |pair| pair.0);
            !GENEROUS.iter().any(|own| is_named(name, own))
        };
        let added = [scope, lifetime.as_deref(), revalidation]
            .into_iter()
            .flatten();
        let members =
            (added.map(str::as_bytes)).chain(list(response, "cache-control").filter(is_kept));
        let members = members.collect::<Vec<_>>().join(&b", "[..]);
        response.set("Cache-Control", members);
        response.remove("cdn-cache-control");
        response.remove("surrogate-control");
    }
}
