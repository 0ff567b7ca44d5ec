//! Kept-alive connections upstream, and one exchange over them.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use http::header::{CONNECTION, DATE, UPGRADE};
use http::{HeaderMap, HeaderValue, Method, Request, Response, StatusCode};
use http_body_util::combinators::UnsyncBoxBody;
use hyper::body::Incoming;
use hyper_rustls::HttpsConnector;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::client::legacy::{Client, Error};
use hyper_util::rt::{TokioExecutor, TokioTimer};

use super::Failure;
use crate::body;
use crate::counters::Tally;
use crate::reply::Reply;
use crate::rules::fields::{strip_hop_by_hop, value};
use crate::site::Setup;

const ORIGIN_CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const MEMBER_CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
const MAX_IDLE: Duration = Duration::from_secs(30);
/// No common server closes a connection that has been idle for less.
const SAFE_IDLE: Duration = Duration::from_secs(1);
const MAX_IDLE_CONNECTIONS: usize = 256;
/// Bounds a response's head, and each read of its body.
const MAX_BUFFER_BYTES: usize = 128 << 10;

/// The body of a request.
pub(crate) type Upload = UnsyncBoxBody<Bytes, hyper::Error>;

pub(crate) struct Clients {
    pub(super) origins: Client<HttpsConnector<HttpConnector>, Upload>,
    /// For a request that cannot be sent again if its connection is closed under it.
    pub(super) origins_once: Client<HttpsConnector<HttpConnector>, Upload>,
    pub(super) members: Client<HttpConnector, Upload>,
}

impl Clients {
    pub(crate) fn new(setup: &Setup) -> Self {
        let connector = |timeout| {
            let mut connector = HttpConnector::new();
            connector.set_nodelay(true);
            connector.set_connect_timeout(Some(timeout));
            connector.enforce_http(false);
            connector
        };
        let mut to_members = connector(MEMBER_CONNECT_TIMEOUT);
        // Members know each other by address.
        to_members.set_local_address(Some(setup.node.listen.ip()));
        let to_origins = (connector(ORIGIN_CONNECT_TIMEOUT), setup.to_origins.clone());
        let mut builder = Client::builder(TokioExecutor::new());
        builder
            .pool_timer(TokioTimer::new())
            .pool_idle_timeout(MAX_IDLE.min(setup.config.http.client_timeout.0 / 2))
            .pool_max_idle_per_host(MAX_IDLE_CONNECTIONS)
            .http1_max_buf_size(MAX_BUFFER_BYTES);
        Self {
            origins: builder.build(to_origins.clone().into()),
            members: builder.build(to_members),
            origins_once: builder
                .pool_idle_timeout(SAFE_IDLE)
                .build(to_origins.into()),
        }
    }
}

pub(super) fn request(
    method: &Method,
    uri: String,
    headers: HeaderMap,
    upload: Upload,
) -> Result<Request<Upload>, Failure> {
    let mut request = Request::new(upload);
    *request.uri_mut() = uri.try_into().map_err(|_| Failure::Error)?;
    *request.method_mut() = method.clone();
    *request.headers_mut() = headers;
    Ok(request)
}

pub(super) fn failure(error: &Error) -> Failure {
    if error.is_connect() {
        Failure::Unreachable
    } else {
        Failure::Error
    }
}

/// A response, made fit to pass on. Its bytes are counted in `origin`, if that is given.
pub(super) fn reply(
    mut response: Response<Incoming>,
    timeout: Duration,
    origin: Option<Arc<Tally>>,
) -> Reply {
    let switches = response.status() == StatusCode::SWITCHING_PROTOCOLS;
    let upgrade = switches.then(|| hyper::upgrade::on(&mut response));
    let (head, body) = response.into_parts();
    let mut headers = head.headers;
    let protocol = headers.remove(UPGRADE).filter(|_| switches);
    strip_hop_by_hop(&mut headers);
    if let Some(protocol) = protocol {
        ask_to_upgrade(&mut headers, protocol);
    }
    let now = || value(httpdate::fmt_http_date(SystemTime::now()));
    headers.entry(DATE).or_insert_with(now);
    Reply {
        upgrade,
        ..Reply::new(
            head.status,
            headers,
            body::from_upstream(body, timeout, origin),
        )
    }
}

pub(crate) fn ask_to_upgrade(headers: &mut HeaderMap, protocol: HeaderValue) {
    headers.insert(CONNECTION, HeaderValue::from_static("upgrade"));
    headers.insert(UPGRADE, protocol);
}
