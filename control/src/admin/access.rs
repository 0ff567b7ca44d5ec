//! Which requests the admin API takes.

use std::net::IpAddr;

use hyper::http::request::Parts;
use hyper::http::uri::Authority;
use hyper::{Method, StatusCode};

use super::response::Refusal;
use super::{MEMBER_HEADER, Token};

pub(super) fn check(request: &Parts, member: &str, token: Option<&Token>) -> Result<(), Refusal> {
    let header = |name: &str| {
        let value = request.headers.get(name)?;
        Some(value.to_str().unwrap_or("?"))
    };
    let require = |holds: bool, status, cause: &str| {
        holds
            .then_some(())
            .ok_or_else(|| Refusal::new(status, cause))
    };
    // Any site can point a name of its own at 127.0.0.1, and a browser then takes us for that site.
    require(
        token.is_some() || header("host").is_none_or(is_address_or_localhost),
        StatusCode::FORBIDDEN,
        "without a token, only an IP address or localhost may name this server",
    )?;
    let is_same_origin = header("origin").is_none_or(|origin| {
        let site = origin.split_once("://");
        site.is_some_and(|(_, site)| Some(site) == header("host"))
    }) && matches!(
        header("sec-fetch-site"),
        None | Some("same-origin" | "none")
    );
    let follows_link = request.method == Method::GET
        && request.uri.path() == "/"
        && header("sec-fetch-dest") == Some("document");
    require(
        is_same_origin || follows_link,
        StatusCode::FORBIDDEN,
        "requests from other sites are refused",
    )?;
    require(
        token.is_none_or(|token| header("authorization").is_some_and(|offer| token.is_in(offer))),
        StatusCode::UNAUTHORIZED,
        "the admin token is missing or wrong; set HASHROUTE_ADMIN_TOKEN",
    )?;
    require(
        header(MEMBER_HEADER).is_none_or(|wanted| wanted == member),
        StatusCode::MISDIRECTED_REQUEST,
        &format!("{member} answers there"),
    )?;
    // A form cannot send this type, and a script needs a preflight that we never grant.
    let is_json = |kind: &str| {
        let kind = kind.split(';').next().unwrap_or_default();
        kind.trim().eq_ignore_ascii_case("application/json")
    };
    require(
        request.method != Method::POST || header("content-type").is_some_and(is_json),
        StatusCode::UNSUPPORTED_MEDIA_TYPE,
        "send Content-Type: application/json",
    )
}

fn is_address_or_localhost(host: &str) -> bool {
    host.parse::<Authority>().is_ok_and(|authority| {
        let host = authority.host().trim_matches(['[', ']']);
        host.eq_ignore_ascii_case("localhost") || host.parse::<IpAddr>().is_ok()
    })
}
