//! Whether memory and descriptors level off.

use anyhow::{Result, ensure};
use lab::Lab;

use super::SURVIVORS;

/// Growth that is not held against a member: a tenth, and this much more.
const SLACK_KIB: u64 = 8 << 10;
const SLACK_DESCRIPTORS: u64 = 16;
/// With fewer samples than this, tables are still filling when the run ends.
const MIN_SAMPLES: usize = 40;

/// For each survivor, its memory in KiB and its descriptors, after each fault.
#[derive(Default)]
pub(super) struct Footprints([[Vec<u64>; 2]; SURVIVORS.len()]);

impl Footprints {
    pub(super) fn note(&mut self, lab: &Lab) -> Result<()> {
        for (name, [memory, descriptors]) in SURVIVORS.into_iter().zip(&mut self.0) {
            let member = &lab.running[name];
            memory.push(member.anonymous_bytes() >> 10);
            descriptors
                .push(std::fs::read_dir(format!("/proc/{}/fd", member.id()))?.count() as u64);
        }
        Ok(())
    }

    pub(super) fn judge(&self) -> Result<()> {
        if self.0[0][0].len() < MIN_SAMPLES {
            println!("This run was too short to show whether memory and descriptors level off.");
            return Ok(());
        }
        let mut growing = Vec::new();
        for (name, series) in SURVIVORS.into_iter().zip(&self.0) {
            let kinds = [
                ("memory in KiB", SLACK_KIB),
                ("descriptors", SLACK_DESCRIPTORS),
            ];
            for ((what, slack), samples) in kinds.into_iter().zip(series) {
                let peaks = quarterly_peaks(samples);
                println!("{name}: most {what} in each quarter: {peaks:?}");
                if !is_level(peaks, slack) {
                    growing.push(format!("{name}'s {what}"));
                }
            }
        }
        ensure!(growing.is_empty(), "still growing: {}", growing.join(", "));
        println!("Memory and descriptors have levelled off.");
        Ok(())
    }
}

fn quarterly_peaks(samples: &[u64]) -> [u64; 4] {
    let quarter = |index| &samples[index * samples.len() / 4..(index + 1) * samples.len() / 4];
    [0, 1, 2, 3].map(|index| quarter(index).iter().copied().max().unwrap_or(0))
}

fn is_level([first, second, _, last]: [u64; 4], slack: u64) -> bool {
    last <= first.max(second) * 11 / 10 + slack
}

#[cfg(test)]
mod tests {
    use super::{is_level, quarterly_peaks};

    #[test]
    fn a_leak_is_told_from_a_table_that_fills() {
        let series =
            |size: fn(u64) -> u64| quarterly_peaks(&(0..100).map(size).collect::<Vec<_>>());
        assert!(is_level(
            series(|time| 100 + 10 * time.min(40) + time % 7),
            16
        ));
        assert!(!is_level(series(|time| 100 + time), 16));
    }
}
