//! What a rule must keep beyond the syntax of each value.

use super::{Rule, RuleSet};
use crate::HttpUrl;
use crate::error::KeyPath;
use crate::validate::{Checked, require};

const MAX_RULES: usize = 1000;

pub(crate) fn all(rules: &[Rule]) -> Checked {
    let place = |index| {
        move |key| KeyPath {
            table: "http.rule",
            index,
            key,
        }
    };
    require(rules.len() <= MAX_RULES, place(MAX_RULES)(""), || {
        format!("there can be at most {MAX_RULES} rules")
    })?;
    for (index, rule) in rules.iter().enumerate() {
        one(rule, place(index))?;
    }
    RuleSet::new(rules).map_err(|cause| (place(0)(""), cause))?;
    Ok(())
}

fn one(rule: &Rule, at: impl Fn(&'static str) -> KeyPath) -> Checked {
    for (key, len) in [
        ("host", rule.host.as_ref().map(|list| list.len())),
        ("path", rule.path.as_ref().map(|list| list.len())),
        ("cookie", rule.cookie.as_ref().map(|list| list.len())),
        ("status", rule.status.as_ref().map(|list| list.len())),
    ] {
        require(len != Some(0), at(key), || {
            format!("{key} needs a value; leave it out to match every request")
        })?;
    }
    if rule.status.is_some()
        && let Some((key, _)) = rule.settings().into_iter().find(|set| set.0 != "lifetime")
    {
        let cause = format!("a rule with status can set only lifetime; move {key} to another");
        return Err((at(key), cause));
    }
    require(
        rule.cookie.is_none() || !rule.sets_key(),
        at("cookie"),
        || "the key cannot depend on a cookie, since purges and pins name only a URL".to_owned(),
    )?;
    let has = |edits: &Option<super::FieldEdits>, name: &str| {
        (edits.as_ref()).is_some_and(|edits| edits.has(name.as_bytes()))
    };
    let host = (rule.request_headers.as_ref()).and_then(|edits| edits.value("host"));
    let is_host = |host: &str| HttpUrl::default().set(false, host.as_bytes(), b"/").is_ok();
    require(
        !has(&rule.request_headers, "host") || host.is_some_and(is_host),
        at("request_headers"),
        || "Host must be like a.test or a.test:8080".to_owned(),
    )?;
    require(
        !has(&rule.response_headers, "content-encoding"),
        at("response_headers"),
        || "Content-Encoding says how to read the body, so no rule can change it".to_owned(),
    )
}
