//! Runs the cases of scale, each in a child, and prints their table.

use std::path::Path;

use anyhow::Result;

use crate::child::{self, Job};
use crate::scale::{Case, Costs};

pub(crate) fn report(dir: &Path) -> Result<()> {
    println!(
        "\n| Entries | Value | Names an object | Heap an entry | Put | Get | Miss | Prefix | Hits from disk | Restart, entries a second |"
    );
    println!("|---|---|---|---|---|---|---|---|---|---|");
    for (millions, value_len, segments) in [(1, 32, 100), (10, 32, 100), (1, 1024, 100), (1, 32, 1)]
    {
        let case = Case {
            entries: millions * 1_000_000,
            value_len,
            segments,
        };
        let costs: Costs = child::run(&Job::Scale(case), dir, None)?;
        println!(
            "| {millions} M | {value_len} B | {segments} | {:.1} B | {:.0} ns | {:.0} ns | {:.0} ns | {:.0} ns | {:.1}% | {:.1} M |",
            costs.bytes_per_entry,
            costs.put_ns,
            costs.get_ns,
            costs.miss_ns,
            costs.prefix_ns,
            costs.cold_share * 100.0,
            costs.restart_per_second / 1e6
        );
    }
    Ok(())
}
