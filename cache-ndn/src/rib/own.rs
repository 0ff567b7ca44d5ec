//! The routes that this node's own applications have registered.

use std::collections::BTreeMap;
use std::time::Instant;

use ndn::name::{components, is_localhost};
use rustc_hash::FxHashMap;

use super::message::{Announcement, MAX_PREFIX_BYTES};
use crate::request::FaceId;

pub(super) const MAX_ROUTES: usize = 4096;
const MAX_ROUTES_OF_ONE_FACE: usize = 1024;
pub(super) const MAX_BYTES: usize = 256 << 10;
/// As in NFD.
const MAX_COMPONENTS: usize = 32;

/// A face and an origin name a route of a prefix.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Route {
    pub(crate) face: FaceId,
    pub(crate) origin: u64,
    pub(crate) cost: u64,
    pub(crate) flags: u64,
    pub(crate) expires: Option<Instant>,
}

impl Route {
    pub(super) fn is_live(&self, now: Instant) -> bool {
        self.expires.is_none_or(|time| now < time)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Refusal {
    #[error("a prefix has at most {MAX_COMPONENTS} components and {MAX_PREFIX_BYTES} bytes")]
    TooLong,
    #[error("a face has at most {MAX_ROUTES_OF_ONE_FACE} routes")]
    FaceFull,
    #[error("a node has at most {MAX_ROUTES} routes, with {MAX_BYTES} bytes of prefixes")]
    NodeFull,
}

#[derive(Default)]
pub(crate) struct OwnRoutes {
    by_prefix: BTreeMap<Vec<u8>, Vec<Route>>,
    count_by_face: FxHashMap<FaceId, usize>,
    prefix_bytes: usize,
    /// Whether the list has changed since it was last announced.
    pub(super) has_news: bool,
}

impl OwnRoutes {
    /// Adds the route, or renews it.
    pub(crate) fn register(&mut self, prefix: &[u8], route: Route) -> Result<(), Refusal> {
        if prefix.len() > MAX_PREFIX_BYTES || components(prefix).count() > MAX_COMPONENTS {
            return Err(Refusal::TooLong);
        }
        let is_same = |old: &&mut Route| (old.face, old.origin) == (route.face, route.origin);
        let mut routes = self.by_prefix.get_mut(prefix);
        if let Some(old) = (routes.as_mut()).and_then(|routes| routes.iter_mut().find(is_same)) {
            self.has_news |= old.cost != route.cost;
            *old = route;
            return Ok(());
        }
        let bytes = self.prefix_bytes + routes.map_or(prefix.len(), |_| 0);
        if self.count_by_face.get(&route.face) == Some(&MAX_ROUTES_OF_ONE_FACE) {
            return Err(Refusal::FaceFull);
        }
        if bytes > MAX_BYTES || self.count_by_face.values().sum::<usize>() == MAX_ROUTES {
            return Err(Refusal::NodeFull);
        }
        self.by_prefix
            .entry(prefix.to_vec())
            .or_default()
            .push(route);
        *self.count_by_face.entry(route.face).or_default() += 1;
        (self.prefix_bytes, self.has_news) = (bytes, true);
        Ok(())
    }

    pub(crate) fn unregister(&mut self, prefix: &[u8], face: FaceId, origin: u64) {
        self.remove(|own, route| (route.face, route.origin) == (face, origin) && own == prefix);
    }

    /// Says whether it had routes.
    pub(crate) fn remove_face(&mut self, face: FaceId) -> bool {
        let has_routes = self.count_by_face.contains_key(&face);
        if has_routes {
            self.remove(|_, route| route.face == face);
        }
        has_routes
    }

    pub(super) fn remove(&mut self, is_gone: impl Fn(&[u8], &Route) -> bool) {
        self.by_prefix.retain(|prefix, routes| {
            for gone in routes.extract_if(.., |route| is_gone(prefix, route)) {
                self.count_by_face
                    .entry(gone.face)
                    .and_modify(|count| *count -= 1);
                self.has_news = true;
            }
            self.prefix_bytes -= if routes.is_empty() { prefix.len() } else { 0 };
            !routes.is_empty()
        });
        self.count_by_face.retain(|_, count| *count > 0);
    }

    pub(super) fn get(&self, prefix: &[u8]) -> &[Route] {
        self.by_prefix.get(prefix).map_or(&[], Vec::as_slice)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (&[u8], &[Route])> {
        (self.by_prefix.iter()).map(|(prefix, routes)| (&prefix[..], &routes[..]))
    }

    /// What the other nodes are to know.
    pub(super) fn announcements(&self) -> Vec<Announcement> {
        let cheapest = |(prefix, routes): (&[u8], &[Route])| {
            Some((
                prefix.to_vec(),
                routes.iter().map(|route| route.cost).min()?,
            ))
        };
        let shared = self.iter().filter(|(prefix, _)| !is_localhost(prefix));
        shared.filter_map(cheapest).collect()
    }
}
