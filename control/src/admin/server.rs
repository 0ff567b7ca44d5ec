//! The admin API's connections, and their bounds.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use cluster::AdminAddress;
use http_body_util::{BodyExt, Limited};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Request, StatusCode};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};

use super::response::{Refusal, Response};
use super::routes::Api;
use super::{access, member_tls};
use crate::running::RunningMember;

const MAX_CONNECTIONS: usize = 128;
const MAX_HEAD_BYTES: usize = 64 << 10;
const MAX_BODY_BYTES: usize = 64 << 10;
/// For a request's head, which bounds idle time too, and again for its body.
const READ_TIMEOUT: Duration = Duration::from_secs(5);
/// Frees the permit of a client that never reads its reply.
const CONNECTION_LIFE: Duration = Duration::from_mins(10);
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// An address that the user chose must be free. A default that is taken costs only a warning.
pub(crate) fn bind(address: AdminAddress) -> Result<Option<std::net::TcpListener>> {
    let bind = std::net::TcpListener::bind;
    match address {
        AdminAddress::Given(address) => bind(address)
            .map(Some)
            .with_context(|| format!("cannot listen on the admin address {address}")),
        AdminAddress::Default([address, second]) => {
            let listener = bind(address).or_else(|_| bind(second));
            let warn = |error: &_| tracing::warn!(%address, %error, "running without an admin API; give this member an admin address");
            Ok(listener.inspect_err(warn).ok())
        }
    }
}

pub(crate) async fn serve(listener: TcpListener, running: Arc<RunningMember>) {
    let api = Arc::new(Api::new(running.clone()));
    let permits = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    loop {
        let Ok((stream, peer)) = listener.accept().await else {
            // Out of descriptors, most likely.
            sleep(ACCEPT_PAUSE).await;
            continue;
        };
        let Ok(permit) = permits.clone().try_acquire_owned() else {
            tracing::warn!(%peer, "too many admin connections; closed a new one");
            continue;
        };
        let api = api.clone();
        let service = service_fn(move |request| {
            let answer = answer(api.clone(), request);
            async { Ok::<_, Infallible>(answer.await.unwrap_or_else(Refusal::into_response)) }
        });
        let running = running.clone();
        tokio::spawn(async move {
            let (secrets, name) = (
                &running.identity.secret_file.secrets,
                &running.identity.name,
            );
            // A broken connection concerns its client alone.
            if let Ok(Ok(stream)) =
                timeout(READ_TIMEOUT, member_tls::accept(stream, secrets, name)).await
            {
                let connection = http1::Builder::new()
                    .timer(TokioTimer::new())
                    .header_read_timeout(READ_TIMEOUT)
                    .max_buf_size(MAX_HEAD_BYTES)
                    .serve_connection(TokioIo::new(stream), service);
                let _ = timeout(CONNECTION_LIFE, connection).await;
            }
            drop(permit);
        });
    }
}

async fn answer(api: Arc<Api>, request: Request<Incoming>) -> Result<Response, Refusal> {
    let (head, body) = request.into_parts();
    let token = api.running.in_force().token;
    access::check(&head, &api.running.identity.name, token.as_ref())?;
    let body = timeout(READ_TIMEOUT, Limited::new(body, MAX_BODY_BYTES).collect())
        .await
        .map_err(|_| Refusal::new(StatusCode::REQUEST_TIMEOUT, "the body did not arrive"))?
        .map_err(|_| Refusal::new(StatusCode::PAYLOAD_TOO_LARGE, "a body is at most 64 KiB"))?
        .to_bytes();
    tokio::task::spawn_blocking(move || api.route(&head, &body))
        .await
        .map_err(|error| Refusal::new(StatusCode::INTERNAL_SERVER_ERROR, error))?
}
