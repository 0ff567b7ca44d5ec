//! Metrics, logs, and what systemd is told.

use std::fs::File;
use std::os::unix::net::UnixDatagram;
use std::process::Command;
use std::time::Duration;

use testkit::{Admin, Daemon, fails, free_address, succeeds};

use crate::{cluster, has, json};

#[test]
fn metrics_pass_promtool() {
    if !has("promtool") {
        return;
    }
    let (cluster, router_admin) = (cluster(2), Admin(free_address()));
    let origin = format!(
        "[[origin]]\nprefix = \"/\"\nurl = \"http://{}\"\n",
        free_address()
    );
    let router = format!(
        "[[router]]\nname = \"r\"\ninterface = \"lo\"\nxdp = \"off\"\nlisten = \"{}\"\nadmin = \"{}\"\n",
        free_address(),
        router_admin.0
    );
    cluster.write(&format!(
        "predicted.hit_ratio = 0.5\n{}{origin}{router}",
        cluster.text(2)
    ));
    let _nodes = cluster.start(2);
    let _router = Daemon::start(&mut cluster.command(&["router", "--name=r"]));
    cluster.fetch(0, 10);
    for (admin, own) in [
        (cluster.admin(0), "http_events_total{"),
        (router_admin, "xdp_packets_total{reason="),
    ] {
        let (text, file) = (admin.get("/metrics"), cluster.path("metrics"));
        assert!(text.contains(own));
        assert!(
            text.lines()
                .all(|line| line.starts_with("hashroute_") || line.starts_with("# "))
        );
        std::fs::write(&file, text).unwrap();
        succeeds(
            Command::new("promtool")
                .args(["check", "metrics"])
                .stdin(File::open(file).unwrap()),
        );
    }
}

#[test]
fn a_service_logs_json_and_tells_systemd_when_it_is_ready() {
    let cluster = cluster(1);
    let systemd = UnixDatagram::bind(cluster.path("notify")).unwrap();
    systemd
        .set_read_timeout(Some(Duration::from_secs(30)))
        .unwrap();
    let told = || {
        let mut text = [0; 64];
        let len = systemd.recv(&mut text).unwrap();
        text[..len].to_vec()
    };
    let mut command = cluster.node(0);
    command.env("NOTIFY_SOCKET", cluster.path("notify"));
    let mut node = Daemon::spawn(command.env("HASHROUTE_LOG_FORMAT", "json"));
    assert_eq!(told(), b"READY=1");
    cluster.fetch(0, 1);
    assert!(node.stop().success());
    assert_eq!(told(), b"STOPPING=1");
    let lines: Vec<_> = node.log().lines().map(json).collect();
    assert!(
        lines
            .iter()
            .all(|line| line["time"].is_string() && line["level"].is_string())
    );
    assert!(
        lines
            .iter()
            .any(|line| line["message"] == "ready" && line["name"] == "n0")
    );
    fails(
        cluster.node(0).env("HASHROUTE_LOG", "loud"),
        1,
        "HASHROUTE_LOG",
    );
}

#[test]
fn lines_have_their_priority_only_when_they_go_to_the_journal() {
    use std::os::unix::fs::MetadataExt;

    let cluster = cluster(1);
    std::fs::write(cluster.path("n0"), "a file where the store should be").unwrap();
    std::fs::write(cluster.path("state"), "and one for the state folder").unwrap();
    for (offset, starts) in [(0, ["<4>2", "<3>error: "]), (1, ["2", "error: "])] {
        let log = std::fs::File::create(cluster.path("log")).unwrap();
        let file = log.metadata().unwrap();
        let stream = format!("{}:{}", file.dev(), file.ino() + offset);
        cluster
            .node(0)
            .env("JOURNAL_STREAM", stream)
            .stderr(log)
            .status()
            .unwrap();
        let log = std::fs::read_to_string(cluster.path("log")).unwrap();
        let lines: Vec<_> = log.lines().collect();
        assert!(
            lines[0].starts_with(starts[0]) && lines[0].contains("WARN"),
            "{log}"
        );
        assert!(lines[lines.len() - 1].starts_with(starts[1]), "{log}");
    }
}
