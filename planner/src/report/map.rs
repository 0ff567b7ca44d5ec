//! The map, coloured by cluster.

use super::layout::{HEIGHT, Place, WIDTH};
use super::{Run, colour, escape, join};
use crate::topology::Network;

/// Maps with more routers than this have no room for names.
const MOST_NAMED: usize = 24;
const MOST_LINKS: usize = 10_000;

pub(super) fn draw(network: &Network, places: &[Place], run: &Run, busiest: f64) -> String {
    let topology = &network.topology;
    let radius = (45.0 / (places.len() as f64).sqrt()).clamp(1.8, 8.0);
    let mut links: Vec<_> = topology.links.iter().zip(&run.link_bytes).collect();
    links.sort_by(|a, b| b.1.total_cmp(a.1));
    let links = join(links.into_iter().take(MOST_LINKS), |(link, bytes)| {
        let [[x1, y1], [x2, y2]] = link.ends.map(|end| places[usize::from(end)]);
        let width = 0.4 + 1.2 * radius * bytes / busiest;
        format!(
            r#"<line x1="{x1:.0}" y1="{y1:.0}" x2="{x2:.0}" y2="{y2:.0}" stroke-width="{width:.1}"/>"#
        )
    });
    let largest = run
        .capacities
        .iter()
        .max()
        .map_or(1.0, |&size| size.max(1) as f64);
    let routers = join(topology.nodes.iter().enumerate(), |(index, node)| {
        let ([x, y], name) = (places[index], escape(&node.name));
        let (capacity, cluster) = (run.capacities[index], usize::from(run.clusters[index]));
        let size = radius * (capacity as f64 / largest).sqrt().max(0.5);
        let paint = if capacity == 0 {
            r#"class="bare""#
        } else {
            r#"fill="currentcolor""#
        };
        let hint = format!(
            "<title>{name}: cluster {}, cache of {capacity}</title>",
            cluster + 1
        );
        let label = if places.len() <= MOST_NAMED {
            format!(
                r#"<text text-anchor="middle" x="{x:.0}" y="{:.0}">{name}</text>"#,
                y - radius - 6.0
            )
        } else {
            String::new()
        };
        let colour = colour(cluster);
        format!(
            r#"<circle cx="{x:.0}" cy="{y:.0}" r="{size:.1}" style="color:{colour}" {paint}>{hint}</circle>{label}"#
        )
    });
    let origins = join(&network.origins, |&origin| {
        let side = 2.0 * radius + 3.0;
        let [x, y] = places[usize::from(origin)].map(|centre| centre.round() - side / 2.0);
        format!(r#"<rect x="{x:.1}" y="{y:.1}" width="{side:.1}" height="{side:.1}"/>"#)
    });
    format!(
        r#"<svg class="map" viewBox="0 0 {WIDTH} {HEIGHT}" role="img" aria-label="Map">{links}{origins}{routers}</svg>"#
    )
}
