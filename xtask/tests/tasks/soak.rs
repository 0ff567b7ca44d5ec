//! The soak, in short.

#[test]
fn every_byte_is_right_through_one_fault_of_each_kind() {
    if let Some(mut soak) = crate::task("soak").filter(|_| lab::available() && testkit::has("nft"))
    {
        let report = testkit::succeeds(soak.args(["--seconds=12", "--seed=1"]));
        for fault in [
            "killed n",
            "killed r2",
            "restarted",
            "cut",
            "split",
            "lost",
            "reloaded",
            "drained",
            "purged",
            "filled",
        ] {
            assert!(report.contains(&format!(" s  {fault}")), "{report}");
        }
        for group in ["Changing NDN", "Changing HTTP", "PUTs and purges"] {
            let is_idle = report.contains(&format!("{group}: 0 requests"));
            assert!(report.contains(group) && !is_idle, "{report}");
        }
    }
}
