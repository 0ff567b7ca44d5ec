//! The weighted k-medoids problem, which is also the p-median problem.

use cache_policy::strategy::Member;

use crate::topology::Routes;

/// Every choice is tried if that reads no more delays than this.
const EXHAUSTIVE_WORK: f64 = 2e7;
/// Passes over all candidates. Swaps usually end within five.
const MOST_PASSES: usize = 30;
/// Stands for the delay to a medoid that does not exist; finite, so that differences are numbers.
const FAR_MS: f64 = 1e12;

/// The `count` of `candidates` that minimise the weighted delay to the nearest, in ascending order.
pub(super) fn medoids(
    routes: &Routes,
    weights: &[f64],
    candidates: &[Member],
    count: usize,
) -> Vec<Member> {
    let problem = Problem { routes, weights };
    let size = candidates.len();
    // The sets of up to `count` members that enumeration passes through.
    let sets = || (0..count).map(|taken| (size + 1 - taken) as f64 / (taken + 1) as f64);
    let mut chosen = if count >= size || count == 0 {
        candidates[..count.min(size)].to_vec()
    } else if sets().product::<f64>() * weights.len() as f64 <= EXHAUSTIVE_WORK {
        problem
            .best_of(candidates, count, &vec![FAR_MS; weights.len()])
            .1
    } else {
        problem.improve(problem.greedy(candidates, count), candidates)
    };
    chosen.sort_unstable();
    chosen
}

struct Problem<'a> {
    routes: &'a Routes,
    weights: &'a [f64],
}

/// A router's two nearest medoids, each as its delay and its index among the medoids.
type Nearest = [(f64, usize); 2];

impl Problem<'_> {
    fn cost(&self, delays: impl Iterator<Item = f64>) -> f64 {
        delays
            .zip(self.weights)
            .map(|(ms, weight)| ms * weight)
            .sum()
    }

    /// The delays to the nearest medoid once `site` is one too.
    fn with<'s>(&'s self, site: Member, nearest: &'s [f64]) -> impl Iterator<Item = f64> + 's {
        let delays = self.routes.delays_ms(site).iter().zip(nearest);
        delays.map(|(new, old)| new.min(*old))
    }

    fn best_of(&self, candidates: &[Member], count: usize, nearest: &[f64]) -> (f64, Vec<Member>) {
        if count == 0 {
            return (self.cost(nearest.iter().copied()), Vec::new());
        }
        let starting_at = |first: usize| {
            let nearest: Vec<_> = self.with(candidates[first], nearest).collect();
            let (cost, mut chosen) = self.best_of(&candidates[first + 1..], count - 1, &nearest);
            chosen.push(candidates[first]);
            (cost, chosen)
        };
        let choices = (0..=candidates.len() - count).map(starting_at);
        choices
            .min_by(|a, b| a.0.total_cmp(&b.0))
            .unwrap_or_default()
    }

    /// Adds the most useful site each time. Gains only shrink, so an old one bounds the present one
    /// and most need no new look.
    fn greedy(&self, candidates: &[Member], count: usize) -> Vec<Member> {
        let mut nearest = vec![FAR_MS; self.weights.len()];
        let mut chosen = self.best_of(candidates, 1, &nearest).1;
        nearest.copy_from_slice(self.routes.delays_ms(chosen[0]));
        let others = candidates.iter().filter(|&&site| site != chosen[0]);
        // Gains are not negative, so their bits sort as they do.
        let mut bounds: std::collections::BinaryHeap<_> =
            others.map(|&site| (u64::MAX, site)).collect();
        while chosen.len() < count
            && let Some((_, site)) = bounds.pop()
        {
            let savings = self
                .with(site, &nearest)
                .zip(&nearest)
                .map(|(new, old)| old - new);
            let gain = self.cost(savings).abs().to_bits();
            if bounds.peek().is_some_and(|&(bound, _)| bound > gain) {
                bounds.push((gain, site));
            } else {
                nearest = self.with(site, &nearest).collect();
                chosen.push(site);
            }
        }
        chosen
    }

    fn nearest(&self, router: usize, chosen: &[Member]) -> Nearest {
        let delays = self.routes.delays_ms(router as Member);
        let mut nearest = [(FAR_MS, 0); 2];
        for (index, &site) in chosen.iter().enumerate() {
            offer(&mut nearest, (delays[usize::from(site)], index));
        }
        nearest
    }

    /// Swaps a medoid for another site while that helps. One pass over the routers prices the swap
    /// of a site with every medoid.
    fn improve(&self, mut chosen: Vec<Member>, candidates: &[Member]) -> Vec<Member> {
        let routers = 0..self.weights.len();
        let mut nearest: Vec<_> = routers
            .map(|router| self.nearest(router, &chosen))
            .collect();
        let least_gain = 1e-12 * self.cost(nearest.iter().map(|near| near[0].0));
        let mut idle = 0;
        for &site in candidates
            .iter()
            .cycle()
            .take(MOST_PASSES * candidates.len())
        {
            idle += 1;
            if idle > candidates.len() {
                break;
            }
            let delays = self.routes.delays_ms(site);
            let (mut gain, mut losses) = (0.0, vec![0.0; chosen.len()]);
            for ((&ms, [first, second]), weight) in delays.iter().zip(&nearest).zip(self.weights) {
                if ms < first.0 {
                    gain += weight * (first.0 - ms);
                } else {
                    losses[first.1] += weight * (ms.min(second.0) - first.0);
                }
            }
            let indices = 0..chosen.len();
            let index = indices
                .min_by(|&a, &b| losses[a].total_cmp(&losses[b]))
                .unwrap_or(0);
            if gain - losses[index] <= least_gain || chosen.contains(&site) {
                continue;
            }
            (chosen[index], idle) = (site, 0);
            for (router, near) in nearest.iter_mut().enumerate() {
                if near.iter().any(|medoid| medoid.1 == index) {
                    *near = self.nearest(router, &chosen);
                } else {
                    offer(near, (delays[router], index));
                }
            }
        }
        chosen
    }
}

fn offer(nearest: &mut Nearest, medoid: (f64, usize)) {
    if medoid.0 < nearest[0].0 {
        *nearest = [medoid, nearest[0]];
    } else if medoid.0 < nearest[1].0 {
        nearest[1] = medoid;
    }
}
