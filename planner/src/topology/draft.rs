//! A map as read, and the tidying that every format needs.

use std::collections::hash_map::Entry;

use anyhow::{Result, bail, ensure};
use cache_policy::strategy::Member;
use petgraph::unionfind::UnionFind;
use rustc_hash::FxHashMap;

use super::{Link, MAX_LINKS, MAX_NODES, Node, Topology};
use crate::input::number;

/// Light in fibre.
const KM_PER_MS: f64 = 200.0;
const EARTH_RADIUS_KM: f64 = 6371.0;
/// Routers at one address are still some way apart.
const SHORTEST_DERIVED_MS: f64 = 0.05;
const LONGEST_MS: f64 = 1e6;

#[derive(Default)]
pub(super) struct Draft {
    pub(super) nodes: Vec<Node>,
    ids: FxHashMap<String, Member>,
    links: Vec<([Member; 2], Option<f64>, f64)>,
}

/// The attributes of a node or an edge of GraphML or GML.
pub(super) struct Attributes<'a>(pub(super) Vec<(&'a str, &'a str)>);

impl Attributes<'_> {
    pub(super) fn get(&self, names: &[&str]) -> Option<&str> {
        let value = |name: &&str| {
            self.0
                .iter()
                .find(|(key, _)| key.eq_ignore_ascii_case(name))
        };
        let text = names.iter().find_map(value)?.1.trim();
        (!text.is_empty()).then_some(text)
    }

    fn degrees(&self, names: &[&str], most: f64) -> Result<Option<f64>> {
        let parse = |text: &str| match text.parse::<f64>() {
            Ok(degrees) if degrees.abs() <= most => Ok(degrees),
            _ => bail!(
                "the {} must be from -{most} to {most}, not {text:?}",
                names[0]
            ),
        };
        self.get(names).map(parse).transpose()
    }
}

impl Draft {
    /// The router with this identifier, added if it is new.
    pub(super) fn node(&mut self, id: &str) -> Result<Member> {
        if let Some(&known) = self.ids.get(id) {
            return Ok(known);
        }
        ensure!(!id.is_empty(), "a router has no name");
        let number = self.nodes.len();
        ensure!(number < MAX_NODES, "the map has over {MAX_NODES} routers");
        self.nodes.push(Node {
            name: id.to_owned(),
            number,
            ..Node::default()
        });
        self.ids.insert(id.to_owned(), number as Member);
        Ok(number as Member)
    }

    pub(super) fn link(
        &mut self,
        ends: [Member; 2],
        delay_ms: Option<f64>,
        cost: f64,
    ) -> Result<()> {
        // Some formats list each direction.
        let fits = self.links.len() < 2 * MAX_LINKS;
        ensure!(fits, "the map has over {MAX_LINKS} links");
        let plausible = delay_ms.is_none_or(|delay| (0.0..=LONGEST_MS).contains(&delay));
        ensure!(plausible, "a delay must be from 0 to {LONGEST_MS} ms");
        ensure!(cost <= 1e12, "a cost must be at most 1e12");
        self.links.push((ends, delay_ms, cost));
        Ok(())
    }

    pub(super) fn described_node(&mut self, id: &str, attributes: &Attributes) -> Result<()> {
        ensure!(!self.ids.contains_key(id), "two nodes have the id {id:?}");
        let index = usize::from(self.node(id)?);
        let node = &mut self.nodes[index];
        if let Some(label) = attributes.get(&["label", "name"]) {
            label.clone_into(&mut node.name);
        }
        let latitude = attributes.degrees(&["latitude", "lat"], 90.0)?;
        node.position = latitude.zip(attributes.degrees(&["longitude", "lon", "lng"], 360.0)?);
        Ok(())
    }

    pub(super) fn described_link(
        &mut self,
        ends: [&str; 2],
        attributes: &Attributes,
    ) -> Result<()> {
        let find = |id: &str| match self.ids.get(id) {
            Some(&node) => Ok(node),
            None => bail!("an edge ends at {id:?}, but no node has that id"),
        };
        let ends = [find(ends[0])?, find(ends[1])?];
        let value = |names: &[&str]| attributes.get(names).map(|text| number(text, names[0]));
        let delay = value(&["delay", "delay_ms", "latency", "latency_ms"]).transpose()?;
        self.link(ends, delay, value(&["cost"]).transpose()?.unwrap_or(1.0))
    }

    pub(super) fn finish(mut self) -> Result<Topology> {
        ensure!(!self.nodes.is_empty(), "it has no routers");
        self.make_names_unique();
        let mut notices = Vec::new();
        let links = self.distinct_links(&mut notices);
        ensure!(
            links.len() <= MAX_LINKS,
            "the map has over {MAX_LINKS} links"
        );
        let mut topology = Topology {
            nodes: self.nodes,
            links,
            notices,
        };
        keep_largest_part(&mut topology);
        Ok(topology)
    }

    fn make_names_unique(&mut self) {
        let mut uses = FxHashMap::<String, usize>::default();
        for node in &self.nodes {
            *uses.entry(node.name.clone()).or_default() += 1;
        }
        for node in &mut self.nodes {
            if uses[&node.name] > 1 {
                node.name = format!("{}-{}", node.name, node.number);
                while uses.contains_key(&node.name) {
                    node.name.push('_');
                }
            }
        }
    }

    /// Gives every link a delay, drops loops, and keeps the quickest of parallel links.
    fn distinct_links(&mut self, notices: &mut Vec<String>) -> Vec<Link> {
        self.links.retain(|([a, b], ..)| a != b);
        for (ends, delay, _) in &mut self.links {
            let [a, b] = ends.map(|end| self.nodes[usize::from(end)].position);
            let derived = a.zip(b).map(|(a, b)| distance_km(a, b) / KM_PER_MS);
            *delay = delay.or(derived.map(|delay| delay.max(SHORTEST_DERIVED_MS)));
        }
        let mut known: Vec<f64> = self.links.iter().filter_map(|link| link.1).collect();
        known.sort_by(f64::total_cmp);
        let usual = known.get(known.len() / 2).copied().unwrap_or(1.0);
        if known.len() < self.links.len() {
            let unknown = self.links.len() - known.len();
            notices.push(format!(
                "{unknown} of its links have neither a delay nor coordinates at both ends; each counts as {usual:.2} ms"
            ));
        }
        let mut places = FxHashMap::default();
        let mut links = Vec::<Link>::new();
        for &([a, b], delay, cost) in &self.links {
            let link = Link {
                ends: [a.min(b), a.max(b)],
                delay_ms: delay.unwrap_or(usual),
                cost,
            };
            match places.entry(link.ends) {
                Entry::Vacant(place) => {
                    place.insert(links.len());
                    links.push(link);
                }
                Entry::Occupied(place) if link.delay_ms < links[*place.get()].delay_ms => {
                    links[*place.get()] = link;
                }
                Entry::Occupied(_) => {}
            }
        }
        links
    }
}

fn keep_largest_part(topology: &mut Topology) {
    let count = topology.nodes.len();
    let mut parts = UnionFind::<Member>::new(count);
    for link in &topology.links {
        parts.union(link.ends[0], link.ends[1]);
    }
    let parts = parts.into_labeling();
    let mut sizes = vec![0; count];
    for &part in &parts {
        sizes[usize::from(part)] += 1;
    }
    let by_size = |part: &&Member| sizes[usize::from(**part)];
    let largest = parts.iter().rev().max_by_key(by_size).copied();
    let kept = |number: usize| Some(parts[number]) == largest;
    if let Some(first) = topology.nodes.iter().find(|node| !kept(node.number)) {
        let lost = (0..count).filter(|&number| !kept(number)).count();
        let name = &first.name;
        topology.notices.push(format!(
            "{lost} of its routers, {name:?} among them, are not connected to the rest and are left out"
        ));
    }
    topology.nodes.retain(|node| kept(node.number));
    let mut renumbered = vec![0; count];
    for (index, node) in topology.nodes.iter().enumerate() {
        renumbered[node.number] = index as Member;
    }
    topology.links.retain(|link| kept(link.ends[0].into()));
    for link in &mut topology.links {
        link.ends = link.ends.map(|end| renumbered[usize::from(end)]);
    }
}

/// The great-circle distance.
fn distance_km(a: (f64, f64), b: (f64, f64)) -> f64 {
    let haversine = |degrees: f64| (degrees.to_radians() / 2.0).sin().powi(2);
    let narrowing = a.0.to_radians().cos() * b.0.to_radians().cos();
    let chord = haversine(b.0 - a.0) + narrowing * haversine(b.1 - a.1);
    2.0 * EARTH_RADIUS_KM * chord.sqrt().min(1.0).asin()
}
