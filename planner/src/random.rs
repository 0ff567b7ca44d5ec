//! Sampling.

use fastrand::Rng;

/// The finaliser of `SplitMix64`: nearby inputs give unrelated outputs.
#[inline]
pub(crate) fn mix(value: u64) -> u64 {
    let value = value.wrapping_add(0x9e37_79b9_7f4a_7c15);
    let value = (value ^ (value >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let value = (value ^ (value >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    value ^ (value >> 31)
}

/// A generator of its own for each `purpose` within the run with `seed`.
pub(crate) fn rng(seed: u64, purpose: &str) -> Rng {
    Rng::with_seed(
        purpose
            .bytes()
            .fold(mix(seed), |state, byte| mix(state ^ u64::from(byte))),
    )
}

/// An exponentially distributed number with mean 1.
#[inline]
pub(crate) fn exponential(rng: &mut Rng) -> f64 {
    -(1.0 - rng.f64()).ln()
}

/// Draws indices in proportion to their weights in constant time, by Walker's alias method.
#[derive(Debug)]
pub(crate) struct Weighted {
    /// For each index, the chance of keeping it in 2³²nds, and the index to take otherwise.
    columns: Vec<(u32, u32)>,
}

impl Weighted {
    /// `weights` must have a positive sum.
    pub(crate) fn new(mut weights: Vec<f64>) -> Self {
        let scale = weights.len() as f64 / weights.iter().sum::<f64>();
        for weight in &mut weights {
            *weight *= scale;
        }
        let indices = 0..weights.len() as u32;
        let mut columns: Vec<_> = indices.clone().map(|index| (0, index)).collect();
        let (mut short, mut tall): (Vec<_>, Vec<_>) =
            indices.partition(|&index| weights[index as usize] < 1.0);
        while let (Some(low), Some(&high)) = (short.pop(), tall.last()) {
            let kept = weights[low as usize];
            columns[low as usize] = ((kept * 2_f64.powi(32)) as u32, high);
            weights[high as usize] -= 1.0 - kept;
            if weights[high as usize] < 1.0 {
                short.extend(tall.pop());
            }
        }
        Self { columns }
    }

    #[inline]
    pub(crate) fn draw(&self, rng: &mut Rng) -> usize {
        let spread = u128::from(rng.u64(..)) * self.columns.len() as u128;
        let index = (spread >> 64) as usize;
        let (keep, other) = self.columns[index];
        if ((spread >> 32) as u32) < keep {
            index
        } else {
            other as usize
        }
    }
}
