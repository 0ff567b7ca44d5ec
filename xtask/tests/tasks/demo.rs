//! `cargo xtask demo`

use std::process::Command;

use testkit::succeeds;

/// The number on the first line that has `label`, from the second NDN fetch on.
fn second_round(output: &str, label: &str) -> u64 {
    let (_, round) = output.split_once("Second fetch over NDN").unwrap();
    let line = round.lines().find(|line| line.contains(label)).unwrap();
    line.rsplit(' ').next().unwrap().parse().unwrap()
}

#[test]
fn the_demo_goes_through_xdp_as_root_and_through_the_slow_path_otherwise() {
    let Some(mut demo) = super::task("demo").filter(|_| lab::available()) else {
        return;
    };
    let output = succeeds(&mut demo);
    assert!(output.contains("XDP mode: native"), "{output}");
    assert!(second_round(&output, "in the kernel") > 100, "{output}");
    assert!(second_round(&output, "origin fetches") < 10, "{output}");
    assert!(second_round(&output, "segments steered") > 100, "{output}");
    assert_eq!(second_round(&output, "connections carried"), 0, "{output}");

    let mut unprivileged = Command::new("setpriv");
    unprivileged.args(["--bounding-set=-all", "--inh-caps=-all"]);
    let output = succeeds(unprivileged.arg(demo.get_program()).args(demo.get_args()));
    assert!(output.contains("this runs on loopback"), "{output}");
    assert!(second_round(&output, "on the slow path") > 100, "{output}");
    assert_eq!(second_round(&output, "connections carried"), 3, "{output}");
}
