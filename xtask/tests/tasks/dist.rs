//! The packages, installed in a scratch folder and run as their units would run them.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

use cluster::{Config, Size};
use lab::{Bpffs, Family, Lab};
use testkit::{Daemon, checkout, has, succeeds, wait_until};

fn unit(prefix: &Path, role: &str) -> String {
    fs::read_to_string(prefix.join(format!("lib/systemd/system/hashroute-{role}@.service")))
        .unwrap()
}

fn setting<'a>(unit: &'a str, key: &str) -> &'a str {
    let value = |line: &'a str| line.strip_prefix(key)?.strip_prefix('=');
    unit.lines().find_map(value).unwrap()
}

#[test]
fn the_packages_install_and_do_the_main_job_unprivileged() {
    let tools = ["dpkg", "man", "setpriv", "systemd-analyze"];
    let Some(mut dist) =
        crate::task("dist").filter(|_| lab::available() && tools.into_iter().all(has))
    else {
        return;
    };
    let folder = tempfile::tempdir().unwrap();
    fs::set_permissions(folder.path(), Permissions::from_mode(0o755)).unwrap();
    let made = succeeds(dist.arg("--out").arg(folder.path()));
    let (tarball, package) = made.trim().split_once('\n').unwrap();

    let (root, local) = (folder.path().join("root"), folder.path().join("local"));
    for empty in [
        &local,
        &root.join("var/lib/dpkg/updates"),
        &root.join("var/lib/dpkg/info"),
    ] {
        fs::create_dir_all(empty).unwrap();
    }
    let dpkg = |arguments: [&str; 2]| {
        let mut command = lab::Namespace::default().command("dpkg");
        command.args([
            "--force-depends",
            "--force-script-chrootless",
            "--log=/dev/null",
        ]);
        succeeds(
            command
                .arg(format!("--root={}", root.display()))
                .args(arguments),
        );
    };
    dpkg(["--install", package]);
    assert!(
        fs::read_to_string(root.join("etc/passwd"))
            .unwrap()
            .contains("hashroute:")
    );
    succeeds(
        Command::new("tar")
            .args(["--strip-components=1", "-xf", tarball, "-C"])
            .arg(&local),
    );
    succeeds(
        Command::new("diff")
            .arg("-r")
            .arg(&local)
            .arg(root.join("usr")),
    );

    check_extras(&local);
    run_the_example(&root.join("usr"));
    let enabled = root.join("etc/systemd/system/multi-user.target.wants");
    succeeds(Command::new("systemctl").arg("--root").arg(&root).args([
        "enable",
        "hashroute-node@n1",
        "hashroute-router@r1",
    ]));
    assert_eq!(fs::read_dir(&enabled).unwrap().count(), 2);
    dpkg(["--purge", "hashroute"]);
    assert_eq!(fs::read_dir(&enabled).unwrap().count(), 0);
    assert!(!root.join("usr/bin/hashroute").exists());
}

fn check_extras(prefix: &Path) {
    let manual = prefix.join("share/man");
    let page = succeeds(
        Command::new("man")
            .env("MANPATH", &manual)
            .arg("hashroute-router"),
    );
    assert!(
        page.contains("--config") && page.contains("EXAMPLE"),
        "{page}"
    );
    let complete = "source share/bash-completion/completions/hashroute; COMP_WORDS=(hashroute doc); \
                    COMP_CWORD=1; _hashroute hashroute doc hashroute; echo $COMPREPLY";
    assert_eq!(
        succeeds(
            Command::new("bash")
                .current_dir(prefix)
                .args(["-c", complete])
        ),
        "doctor\n"
    );
    for role in ["node", "router"] {
        let located = format!("ExecStart={}/bin/", prefix.display());
        let file = prefix.join(format!("hashroute-{role}@a.service"));
        fs::write(&file, unit(prefix, role).replace("ExecStart=", &located)).unwrap();
        let mut verify = Command::new("systemd-analyze");
        verify
            .env("MANPATH", &manual)
            .args(["verify", "--recursive-errors=no"]);
        succeeds(verify.arg(file));
    }
}

/// Runs the packaged cluster file, with each member as `nobody` with its unit's capabilities.
fn run_the_example(prefix: &Path) {
    let mut config = Config::load(&prefix.join("share/hashroute/cluster.toml")).unwrap();
    config.health.fall = 30;
    config.routers[0].hot_entries = Some(16);
    // The descriptor that the shell below opens, since `nobody` cannot open this process's.
    config.routers[0].pin_dir = Some("/proc/self/fd/9".into());
    for node in &mut config.nodes {
        node.capacity = Size(8 << 20);
    }
    let mut lab = Lab::new(prefix.join("bin/hashroute"), config, Family::V4.client()).unwrap();
    let bpffs = Bpffs::new().unwrap();
    succeeds(
        Command::new("chown")
            .args(["-R", "nobody"])
            .arg(lab.path("")),
    );
    let start = |lab: &mut Lab, role, name: &str| {
        let unit = unit(prefix, role);
        let capabilities = setting(&unit, "AmbientCapabilities");
        assert_eq!(capabilities, setting(&unit, "CapabilityBoundingSet"));
        let list = capabilities
            .replace("CAP_", "+")
            .replace(' ', ",")
            .to_lowercase();
        let script = format!(
            "exec 9<{}; exec setpriv --reuid=nobody --regid=nogroup --clear-groups --no-new-privs --pdeathsig=KILL \
             --bounding-set=-all,{list} --inh-caps=-all,{list} --ambient-caps={list} {}/bin/{} --state-dir=state",
            bpffs.path().display(),
            prefix.display(),
            setting(&unit, "ExecStart").replace("%i", name),
        );
        let mut command = lab.host(name).command("sh");
        command.args(["-c", &script]).current_dir(lab.path(""));
        let daemon = Daemon::start(command.env("HASHROUTE_CONFIG", "cluster.toml"));
        assert!(!daemon.log().contains("WARN"));
        lab.running.insert(name.to_owned(), daemon);
    };
    for (role, name) in [("node", "n1"), ("node", "n2"), ("router", "r1")] {
        start(&mut lab, role, name);
    }
    let (origin, files) = (Family::V4.origin(), prefix.join("share/doc/hashroute"));
    let mut publish = lab.command_on(
        &lab.hosts.get(origin.ip()),
        &["publish", "--listen", &origin.to_string()],
    );
    let _origin = Daemon::start(publish.arg(&files));
    let fetch = |lab: &Lab| {
        let text = succeeds(&mut lab.command(&[
            "get",
            "/LICENSE-APACHE",
            "--server",
            &lab.address("r1").to_string(),
        ]));
        assert_eq!(
            text,
            fs::read_to_string(files.join("LICENSE-APACHE")).unwrap()
        );
    };
    wait_until("XDP to steer", || {
        fetch(&lab);
        lab.in_kernel("r1", "steered") > 10
    });

    lab.running.remove("r1");
    fetch(&lab);
    start(&mut lab, "router", "r1");
    fetch(&lab);
    assert_eq!(lab.metric("r1", "xdp_attached{mode=\"native\"}"), 1);
}

#[test]
fn the_package_scripts_pass_shellcheck() {
    if has("shellcheck") {
        let scripts = [
            "packaging/debian/postinst",
            "packaging/debian/prerm",
            "packaging/debian/postrm",
            ".ci/run",
        ];
        succeeds(
            Command::new("shellcheck")
                .current_dir(checkout())
                .args(scripts),
        );
    }
}
