//! What `check`, `doctor` and `status` say, and what a bad file does. None of this needs a lab.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use testkit::{Cluster, Daemon, fails, succeeds, wait_until};

use crate::rig::{BINARY, FILE, OTHER, SECRET};

fn with_secret_file(text: &str) -> String {
    format!("secret_file = \"{FILE}\"\n{text}")
}

/// Has the command run in a folder of its own, with this secret file.
fn holding(cluster: &Cluster, folder: &str, secrets: &str, mut command: Command) -> Command {
    let folder = cluster.path(folder);
    fs::create_dir_all(&folder).unwrap();
    fs::write(folder.join(FILE), secrets).unwrap();
    fs::set_permissions(folder.join(FILE), Permissions::from_mode(0o600)).unwrap();
    command.current_dir(folder);
    command
}

fn printed(mut command: Command) -> String {
    let output = command.output().unwrap();
    let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    assert!(
        !text.contains(&SECRET[..12]) && !text.contains(&OTHER[..12]),
        "{text}"
    );
    text
}

#[track_caller]
fn assert_says(text: &str, start: &str, words: &str) {
    let says = |line: &str| line.starts_with(start) && line.contains(words);
    assert!(text.lines().any(says), "{text}");
}

#[test]
fn tls_requests_that_would_be_relayed_in_the_clear_get_a_warning() {
    let cluster = Cluster::new(BINARY, 2);
    let text = |nodes| {
        format!(
            "{}https = \"{}\"\n[[origin]]\nprefix = \"/\"\nurl = \"http://{}\"\n\
             [[http.certificate]]\nchain = \"chain.pem\"\nkey = \"key.pem\"\n",
            cluster.text(nodes),
            testkit::free_address(),
            cluster.origin.address,
        )
    };
    let run = |command, secrets| {
        printed(holding(
            &cluster,
            "here",
            secrets,
            cluster.command(&[command]),
        ))
    };
    cluster.write(&text(2));
    assert_says(&run("check", ""), "warning", "in the clear");
    assert_says(&run("doctor", ""), "WARN  secret", "in the clear");
    cluster.write(&text(1));
    assert!(!run("check", "").contains("warning"));
    cluster.write(&with_secret_file(&text(2)));
    assert!(!run("check", SECRET).contains("warning"));
    let staged = format!("plain\n{SECRET}");
    assert_says(&run("check", &staged), "warning", "in the clear");
    assert_says(&run("doctor", &staged), "WARN  secret", "in the clear");
}

#[test]
fn doctor_names_a_file_that_is_short_open_to_all_or_missing() {
    let cluster = Cluster::new(BINARY, 1);
    cluster.write(&with_secret_file(&cluster.text(1)));
    let doctor = |secrets| holding(&cluster, "here", secrets, cluster.command(&["doctor"]));
    assert_says(&printed(doctor(SECRET)), "ok    secret", "lists");
    assert_says(
        &printed(doctor(&SECRET[..20])),
        "FAIL  secret",
        "at least 32 characters",
    );
    let (open, file) = (doctor(SECRET), cluster.path("here").join(FILE));
    fs::set_permissions(&file, Permissions::from_mode(0o644)).unwrap();
    assert_says(&printed(open), "WARN  secret", "every user");
    let (missing, mut node) = (doctor(""), holding(&cluster, "here", "", cluster.node(0)));
    fs::remove_file(file).unwrap();
    assert_says(&printed(missing), "FAIL  secret", "No such file");
    fails(&mut node, 1, "secret_file secret: No such file");
}

#[test]
fn a_mismatch_is_named_and_no_bad_file_turns_the_secret_off() {
    let cluster = Cluster::new(BINARY, 2);
    cluster.write(&with_secret_file(&cluster.text(2)));
    let start = |index, folder, secret| {
        Daemon::start(&mut holding(&cluster, folder, secret, cluster.node(index)))
    };
    let nodes = [start(0, "first", SECRET), start(1, "second", OTHER)];
    let doctor = printed(holding(
        &cluster,
        "here",
        SECRET,
        cluster.command(&["doctor"]),
    ));
    assert_says(
        &doctor,
        "FAIL  secret",
        "is sent by n0, and not accepted by n1",
    );
    let status = || printed(cluster.command(&["status"]));
    assert_says(
        &status(),
        "warning",
        "is sent by n1, and not accepted by n0",
    );
    printed(cluster.command(&["status", "--json"]));

    let (file, admin) = (cluster.path("second").join(FILE), cluster.admin(1));
    let wide: Vec<_> = (format!("\u{feff}{SECRET}\r\n").encode_utf16())
        .flat_map(u16::to_le_bytes)
        .collect();
    fs::write(&file, wide).unwrap();
    cluster.wait_for_health(0, 1, true);
    cluster.wait_for_health(1, 0, true);

    fs::write(&file, "").unwrap();
    admin.wait_for_metric("secret_file_refused", 1);
    assert_says(&status(), "warning", "n1 keeps its old secrets");
    cluster.write(&cluster.text(2));
    nodes[1].wait_for_log("first add the line `plain`");
    assert_eq!(admin.metric("secret_required"), 1);
    assert_eq!(cluster.fetch(1, 20).len(), 20);

    fs::write(&file, format!("{SECRET}\nplain")).unwrap();
    admin.wait_for_metric("secret_required", 0);
    nodes[1].signal(testkit::Signal::SIGHUP);
    wait_until("the key to go", || admin.metric("config_refused") == 0);
    assert!(succeeds(&mut cluster.command(&["status"])).contains("plain"));
}
