//! Regular maps made from a short description.

use anyhow::{Context, Result, bail, ensure};
use cache_policy::strategy::Member;

use super::draft::Draft;
use super::{MAX_NODES, Topology};
use crate::input::number;

const SHAPES: [&str; 6] = ["line", "ring", "mesh", "random", "tree", "tiers"];
const DEFAULT_DELAY_MS: f64 = 2.0;

/// `None` if `spec` does not begin with the name of a shape.
pub(super) fn from_spec(spec: &str) -> Option<Result<Topology>> {
    let (shape, rest) = spec.split_once(':')?;
    let shape = SHAPES
        .iter()
        .find(|name| name.eq_ignore_ascii_case(shape))?;
    Some(generate(shape, rest))
}

fn generate(shape: &str, rest: &str) -> Result<Topology> {
    let (sizes, delay_ms) = match rest.split_once('@') {
        Some((sizes, delay)) => (sizes, number(delay.trim_end_matches("ms"), "delay")?),
        None => (rest, DEFAULT_DELAY_MS),
    };
    let size = |text: &str| {
        let size = text
            .parse()
            .ok()
            .filter(|size| (1..=MAX_NODES).contains(size));
        size.with_context(|| format!("a size must be from 1 to {MAX_NODES}, not {text:?}"))
    };
    let sizes: Vec<usize> = sizes.split(['x', 'X']).map(size).collect::<Result<_>>()?;
    let mut map = Map {
        draft: Draft::default(),
        delay_ms,
    };
    match (shape, &sizes[..]) {
        ("line", &[count]) => map.tree(1, count)?,
        ("tree", &[fanout, levels]) => map.tree(fanout, levels)?,
        ("tiers", &[tiers, count]) => map.tiers(tiers, count)?,
        ("mesh", &[count]) => map.clique(count, None)?,
        ("ring", &[count]) => {
            (0..count).try_for_each(|_| map.add(None).map(drop))?;
            (0..count).try_for_each(|node| map.join(node, (node + 1) % count))?;
        }
        ("random", &[count]) => map.random(count)?,
        ("tree", _) => bail!("write tree:FANOUTxLEVELS, such as tree:2x3"),
        ("tiers", _) => bail!("write tiers:TIERSxROUTERS, such as tiers:3x5"),
        _ => bail!("write {shape}:ROUTERS, such as {shape}:8"),
    }
    map.draft.finish()
}

struct Map {
    draft: Draft,
    delay_ms: f64,
}

impl Map {
    fn add(&mut self, depth: Option<usize>) -> Result<usize> {
        let index = self.draft.nodes.len();
        self.draft.node(&format!("n{index}"))?;
        self.draft.nodes[index].depth = depth.map(|depth| depth as u16);
        Ok(index)
    }

    fn join(&mut self, a: usize, b: usize) -> Result<()> {
        self.draft
            .link([a as Member, b as Member], Some(self.delay_ms), 1.0)
    }

    fn tree(&mut self, fanout: usize, levels: usize) -> Result<()> {
        let mut level = vec![self.add(Some(0))?];
        for depth in 1..levels {
            for parent in std::mem::take(&mut level) {
                for _ in 0..fanout {
                    let child = self.add(Some(depth))?;
                    self.join(parent, child)?;
                    level.push(child);
                }
            }
        }
        Ok(())
    }

    fn clique(&mut self, count: usize, tier: Option<usize>) -> Result<()> {
        let first = self.draft.nodes.len();
        for _ in 0..count {
            let node = self.add(tier)?;
            self.draft.nodes[node].domain = tier.map(|tier| tier as u16);
            (first..node).try_for_each(|other| self.join(other, node))?;
        }
        Ok(())
    }

    /// One fully joined domain a tier; each router has its own parent in the tier above.
    fn tiers(&mut self, tiers: usize, count: usize) -> Result<()> {
        (0..tiers).try_for_each(|tier| self.clique(count, Some(tier)))?;
        (count..tiers * count).try_for_each(|node| self.join(node - count, node))
    }

    /// Routers strewn over a square, each joined to the two nearest of those before it. The square's
    /// side takes ten times the given delay.
    fn random(&mut self, count: usize) -> Result<()> {
        ensure!(count > 1, "a random map needs two routers");
        let mut rng = fastrand::Rng::with_seed(count as u64);
        let mut places = Vec::<(f64, f64)>::new();
        for _ in 0..count {
            let node = self.add(None)?;
            let (x, y) = (rng.f64(), rng.f64());
            self.draft.nodes[node].position = Some((10.0 * y, 10.0 * x));
            let distances = places.iter().map(|place| (place.0 - x).hypot(place.1 - y));
            let mut earlier: Vec<(f64, Member)> = distances.zip(0..).collect();
            if earlier.len() > 2 {
                earlier.select_nth_unstable_by(1, |a, b| a.0.total_cmp(&b.0));
            }
            for &(distance, other) in earlier.iter().take(2) {
                let delay_ms = 10.0 * self.delay_ms * distance;
                self.draft
                    .link([other, node as Member], Some(delay_ms), 1.0)?;
            }
            places.push((x, y));
        }
        Ok(())
    }
}
