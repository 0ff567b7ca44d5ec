//! `rib/register` and `rib/unregister`. Signatures are not checked: being local is the right to ask.

use std::time::{Duration, Instant};

use ndn::Name;
use ndn::management::{ControlParameters, response, status};

use super::Refusal;
use crate::applications::FIRST_FACE_ID;
use crate::request::FaceId;
use crate::rib::{self, Route};
use crate::stream::Context;

const CHILD_INHERIT: u64 = 1;

/// The parameters, and the prefix and face that they name.
fn parse(own: FaceId, argument: &[u8]) -> Result<(ControlParameters, Name, FaceId), Refusal> {
    let bad = |cause: &str| (status::BAD_REQUEST, cause.to_owned());
    let asked =
        ControlParameters::parse(argument).map_err(|_| bad("malformed ControlParameters"))?;
    let prefix = asked
        .name
        .clone()
        .ok_or_else(|| bad("the command names no prefix"))?;
    let face = asked.face.filter(|&face| face != 0).unwrap_or(own);
    if face < FIRST_FACE_ID {
        let cause = "routes to origins and other nodes follow from the cluster file";
        return Err((status::FORBIDDEN, cause.to_owned()));
    }
    Ok((asked, prefix, face))
}

pub(super) fn register(
    context: &Context,
    own: FaceId,
    argument: &[u8],
) -> Result<Vec<u8>, Refusal> {
    let (asked, prefix, face) = parse(own, argument)?;
    let connection = context.applications.faces.get(face);
    let connection = connection.ok_or((status::GONE, format!("there is no face {face}")))?;
    if !connection.face.is_local {
        return Err((status::FORBIDDEN, format!("face {face} is not local")));
    }
    let after = |ms| Instant::now().checked_add(Duration::from_millis(ms));
    let route = Route {
        face,
        origin: asked.origin.unwrap_or(0),
        cost: asked.cost.unwrap_or(0),
        flags: asked.flags.unwrap_or(CHILD_INHERIT),
        expires: asked.expiration_ms.and_then(after),
    };
    let outcome = (context.applications.rib.own.write()).register(prefix.as_bytes(), route);
    outcome.map_err(|refusal| match refusal {
        rib::Refusal::TooLong => (status::TOO_LONG, refusal.to_string()),
        rib::Refusal::FaceFull | rib::Refusal::NodeFull => {
            (status::UNAVAILABLE, refusal.to_string())
        }
    })?;
    context.routes_changed.notify_one();
    let done = ControlParameters {
        face: Some(face),
        origin: Some(route.origin),
        cost: Some(route.cost),
        flags: Some(route.flags),
        ..asked
    };
    Ok(response(status::OK, "OK", Some(&done)))
}

pub(super) fn unregister(
    context: &Context,
    own: FaceId,
    argument: &[u8],
) -> Result<Vec<u8>, Refusal> {
    let (asked, prefix, face) = parse(own, argument)?;
    let origin = asked.origin.unwrap_or(0);
    (context.applications.rib.own.write()).unregister(prefix.as_bytes(), face, origin);
    context.routes_changed.notify_one();
    let done = ControlParameters {
        name: Some(prefix),
        face: Some(face),
        origin: Some(origin),
        ..ControlParameters::default()
    };
    Ok(response(status::OK, "OK", Some(&done)))
}
