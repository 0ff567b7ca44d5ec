//! Where each router goes on the page.

use std::collections::BTreeMap;

use cache_policy::strategy::Member;
use rustc_hash::FxHashMap;

use crate::topology::{Network, Topology};

pub(super) const WIDTH: f64 = 520.0;
pub(super) const HEIGHT: f64 = 400.0;
const MARGIN: f64 = 36.0;

/// Across, then down.
pub(super) type Place = [f64; 2];

/// By depth in a hierarchy, by geography if most routers have coordinates, and else by its paths.
pub(super) fn places(network: &Network) -> Vec<Place> {
    let topology = &network.topology;
    let located = topology
        .nodes
        .iter()
        .filter(|node| node.position.is_some())
        .count();
    separate(if topology.nodes[0].depth.is_some() {
        fit(&by_depth(topology), true)
    } else if 2 * located > topology.nodes.len() {
        fit(&by_geography(topology), false)
    } else {
        fit(&by_delay(network), true)
    })
}

fn by_depth(topology: &Topology) -> Vec<Place> {
    let mut levels = BTreeMap::<_, Vec<usize>>::new();
    for (index, node) in topology.nodes.iter().enumerate() {
        levels.entry(node.depth).or_default().push(index);
    }
    let mut places = vec![[0.0; 2]; topology.nodes.len()];
    for (depth, level) in levels.values().enumerate() {
        for (rank, &index) in level.iter().enumerate() {
            let across = (rank as f64 + 0.5) / level.len() as f64;
            // A domain is drawn as an arc, so that its links do not hide each other.
            let bow = topology.nodes[index]
                .domain
                .map_or(0.0, |_| 2.0 * (across - 0.5).powi(2));
            places[index] = [
                across * WIDTH,
                (depth as f64 + bow) / levels.len() as f64 * HEIGHT,
            ];
        }
    }
    places
}

/// A router without coordinates goes among its neighbours.
fn by_geography(topology: &Topology) -> Vec<Place> {
    let latitudes: Vec<_> = topology
        .nodes
        .iter()
        .filter_map(|node| Some(node.position?.0))
        .collect();
    let narrowing = (latitudes.iter().sum::<f64>() / latitudes.len() as f64)
        .to_radians()
        .cos();
    let project = |(latitude, longitude): (f64, f64)| [longitude * narrowing, -latitude];
    let mut places: Vec<_> = topology
        .nodes
        .iter()
        .map(|node| node.position.map(project))
        .collect();
    let neighbours = topology.neighbours();
    while places.contains(&None) {
        for (index, around) in neighbours.iter().enumerate() {
            if places[index].is_none() {
                let known: Vec<_> = around
                    .iter()
                    .filter_map(|&(other, _)| places[usize::from(other)])
                    .collect();
                let mean = |axis: usize| {
                    known.iter().map(|place| place[axis]).sum::<f64>() / known.len() as f64
                };
                places[index] = (!known.is_empty()).then(|| [mean(0), mean(1)]);
            }
        }
    }
    places.into_iter().flatten().collect()
}

/// Nudges random pairs toward the distance that their path asks for, ever more gently.
fn by_delay(network: &Network) -> Vec<Place> {
    const ROUNDS: i32 = 30;
    let (count, links) = (network.routers(), &network.topology.links);
    let usual_ms =
        (links.iter().map(|link| link.delay_ms).sum::<f64>() / links.len().max(1) as f64).max(1e-6);
    let mut rng = fastrand::Rng::with_seed(1);
    let mut places: Vec<_> = (0..count).map(|_| [rng.f64(), rng.f64()]).collect();
    for round in 0..ROUNDS {
        let strength = 400.0 * 0.72_f64.powi(round);
        for _ in 0..count * (50_000 / count).clamp(1, 100) {
            let (a, b) = (rng.usize(..count), rng.usize(..count));
            // Delays alone would heap the routers of one city together.
            let (from, to) = (a as Member, b as Member);
            let hops = network.routes.path(from, to).count().max(1) as f64;
            let wanted = hops + (network.routes.delay_ms(from, to) / usual_ms).sqrt() / 2.0;
            let apart = [0, 1].map(|axis| places[a][axis] - places[b][axis]);
            let distance = apart[0].hypot(apart[1]).max(1e-9);
            let pull = (strength / wanted.powi(2)).min(1.0) * (distance - wanted) / distance / 2.0;
            for axis in [0, 1] {
                places[a][axis] -= pull * apart[axis];
                places[b][axis] += pull * apart[axis];
            }
        }
    }
    places
}

/// Scales and centres the places on the page.
fn fit(places: &[Place], stretch: bool) -> Vec<Place> {
    let extent = |axis: usize| {
        let values = || places.iter().map(|place| place[axis]);
        let (least, most) = (
            values().fold(f64::MAX, f64::min),
            values().fold(f64::MIN, f64::max),
        );
        (f64::midpoint(least, most), (most - least).max(1e-9))
    };
    let ((centre_x, width), (centre_y, height)) = (extent(0), extent(1));
    let (across, down) = (
        (WIDTH - 2.0 * MARGIN) / width,
        (HEIGHT - 2.0 * MARGIN) / height,
    );
    let [across, down] = if stretch {
        [across, down]
    } else {
        [across.min(down); 2]
    };
    let fitted = |[x, y]: &Place| {
        [
            WIDTH / 2.0 + (x - centre_x) * across,
            HEIGHT / 2.0 + (y - centre_y) * down,
        ]
    };
    places.iter().map(fitted).collect()
}

/// Sets routers that share a spot on a small spiral round it.
fn separate(mut places: Vec<Place>) -> Vec<Place> {
    const GOLDEN_ANGLE: f64 = 2.399_963;
    let mut crowds = FxHashMap::<[i32; 2], f64>::default();
    for place in &mut places {
        let before = crowds.entry(place.map(|value| value as i32)).or_default();
        let (distance, angle) = (
            (6.0 * before.sqrt()).min(MARGIN - 8.0),
            *before * GOLDEN_ANGLE,
        );
        *place = [
            place[0] + distance * angle.cos(),
            place[1] + distance * angle.sin(),
        ];
        *before += 1.0;
    }
    places
}
