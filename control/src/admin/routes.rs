//! What each path of the admin API does. These calls may block.

use std::sync::Arc;
use std::time::{Duration, Instant};

use hyper::StatusCode;
use hyper::http::request::Parts;
use parking_lot::Mutex;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::response::{Refusal, Response, reply};
use super::{Contact, DrainRequest, DrainsReply, PurgeRequest, Purged, Roster};
use crate::drain_log::DrainLog;
use crate::running::RunningMember;
use crate::{Fleet, Location, Overview, page};

const MAX_DEMAND_ROWS: usize = 100_000;
/// However many browsers watch, the other members are asked no more often than this.
const OVERVIEW_LIFE: Duration = Duration::from_secs(1);
const HTML: &str = "text/html; charset=utf-8";
const PROMETHEUS_TEXT: &str = "text/plain; version=0.0.4; charset=utf-8";

pub(super) struct Api {
    pub(super) running: Arc<RunningMember>,
    cached_overview: Mutex<Option<(Instant, Arc<Overview>)>>,
}

impl Api {
    pub(super) fn new(running: Arc<RunningMember>) -> Self {
        let cached_overview = Mutex::default();
        Self {
            running,
            cached_overview,
        }
    }

    pub(super) fn route(&self, request: &Parts, body: &[u8]) -> Result<Response, Refusal> {
        let running = &*self.running;
        let query = request.uri.query().unwrap_or_default();
        let parameter = |wanted: &str| {
            let mut pairs = form_urlencoded::parse(query.as_bytes());
            pairs.find_map(|(key, value)| (key == wanted).then_some(value))
        };
        let name = parameter("name").unwrap_or_default();
        let path = request.uri.path();
        match (request.method.as_str(), path) {
            ("POST", "/v1/drain") => self.drain(&parse(body)?, parameter("stamp").as_deref()),
            ("POST", "/v1/purge") => self.purge(&parse(body)?, parameter("id").as_deref()),
            (_, "/v1/drain" | "/v1/purge") => Err(wrong_method("POST")),
            ("GET" | "HEAD", _) => match path {
                "/" => {
                    let found =
                        (!name.is_empty()).then(|| Location::find(&running.live_routes(), &name));
                    let member = &running.identity.name;
                    Ok(reply(
                        HTML,
                        page::whole(member, &self.overview(), &name, found),
                    ))
                }
                "/live" => Ok(reply(HTML, page::live(&self.overview()))),
                "/metrics" => Ok(reply(PROMETHEUS_TEXT, running.metrics().into_text())),
                "/v1/status" => json(&running.status()),
                "/v1/members" => json(&Roster {
                    name: running.identity.name.clone(),
                    members: Contact::all(running.in_force().routes.config()),
                }),
                "/v1/drains" => json(&self.drains(parameter("unless").as_deref())),
                "/v1/demand" => json(&running.member.demand(MAX_DEMAND_ROWS)),
                "/v1/which" => json(&self.which(&name).map_err(bad_request)?),
                _ => Err(Refusal::new(StatusCode::NOT_FOUND, "no such path")),
            },
            _ => Err(wrong_method("GET")),
        }
    }

    fn which(&self, name: &str) -> anyhow::Result<Location> {
        let routes = self.running.live_routes();
        if routes.config().http.rules.is_empty() {
            Location::find(&routes, name)
        } else {
            Location::explain(&routes, name, &[])
        }
    }

    fn drain(&self, request: &DrainRequest, stamp: Option<&str>) -> Result<Response, Refusal> {
        let stamp = stamp.map(str::parse).transpose().map_err(bad_request)?;
        let result = self.running.drain(&request.node, request.drained, stamp);
        result.map_err(|error| Refusal::new(StatusCode::CONFLICT, error))?;
        json(request)
    }

    /// Leaves the log out if its digest is `unless`, as it nearly always is.
    fn drains(&self, unless: Option<&str>) -> DrainsReply {
        let (mut drains, name) = (
            self.running.drain_log().shared(),
            &self.running.identity.name,
        );
        if unless == Some(&drains.digest()) {
            drains = DrainLog::default();
        }
        let config = self.running.in_force().revision.written;
        let of_node = config.node_id(name).map(|node| config.node(node).listen);
        let listen = of_node.or_else(|| Some(config.router(name)?.listen));
        DrainsReply { listen, drains }
    }

    fn purge(&self, request: &PurgeRequest, id: Option<&str>) -> Result<Response, Refusal> {
        let id = id.and_then(|id| id.parse().ok());
        let purge = request.understand(id).map_err(bad_request)?;
        let purged = self.running.member.purge(&purge);
        let purged = purged.map_err(|error| Refusal::new(StatusCode::CONFLICT, error))?;
        let PurgeRequest {
            name,
            prefix,
            tags,
            soft,
        } = request;
        if let Some(name) = name {
            tracing::info!(%name, prefix, entries = purged, soft, "purged");
        } else {
            tracing::info!(?tags, soft, "purged");
        }
        json(&Purged { purged, id })
    }

    fn overview(&self) -> Arc<Overview> {
        let mut cached = self.cached_overview.lock();
        if let Some((time, overview)) = &*cached
            && time.elapsed() < OVERVIEW_LIFE
        {
            return overview.clone();
        }
        let in_force = self.running.in_force();
        let secrets = &self.running.identity.secret_file.secrets;
        let fleet = Fleet::within(
            Contact::all(in_force.routes.config()),
            in_force.token,
            secrets,
        );
        let overview = Arc::new(fleet.overview_with(Some(&self.running.status())));
        *cached = Some((Instant::now(), overview.clone()));
        overview
    }
}

fn parse<T: DeserializeOwned>(body: &[u8]) -> Result<T, Refusal> {
    serde_json::from_slice(body).map_err(|error| bad_request(error.into()))
}

fn json(value: &impl Serialize) -> Result<Response, Refusal> {
    let text = serde_json::to_string(value);
    let text = text.map_err(|error| Refusal::new(StatusCode::INTERNAL_SERVER_ERROR, error))?;
    Ok(reply("application/json", text + "\n"))
}

fn bad_request(error: anyhow::Error) -> Refusal {
    Refusal::new(StatusCode::BAD_REQUEST, error)
}

fn wrong_method(right: &str) -> Refusal {
    Refusal::new(StatusCode::METHOD_NOT_ALLOWED, format!("use {right}"))
}
