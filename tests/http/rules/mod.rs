//! Rules for sites, as `docs/http-rules.md` gives them.

mod conditions;
mod cookies;
mod fields;
mod key;
mod lifetimes;
mod origins;
mod proxies;
mod proxy_protocol;
mod purge;
mod purge_lasts;
mod redirects;
mod site;
mod tools;
