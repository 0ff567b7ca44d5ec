//! A disk with a small Debian on it.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result};
use lab::Guest;

use crate::cargo::{finish, target};
use crate::needs;

const PACKAGES: &str = "systemd,systemd-sysv,udev,dbus,iproute2,kmod,procps,bpftool";
const SOURCES: [&str; 2] = [
    "/etc/apt/sources.list.d/debian.sources",
    "/etc/apt/sources.list",
];
const SHELL_UNIT: &str = "[Unit]
After=basic.target
[Service]
ExecStart=/bin/sh /root/shell
KillMode=process
";

/// Makes it in `folder`, with `files` in `/root/target/dist`.
pub(super) fn make(folder: &Path, files: &[PathBuf]) -> Result<PathBuf> {
    needs::install(&[("mmdebstrap", "mmdebstrap"), ("mkfs.ext4", "e2fsprogs")])?;
    let (root, disk) = (folder.join("root"), folder.join("disk"));
    fs::create_dir(&root)?;
    finish(
        Command::new("tar")
            .arg("-xf")
            .arg(base()?)
            .current_dir(&root),
    )?;
    let (units, given) = (
        root.join("etc/systemd/system"),
        root.join("root/target/dist"),
    );
    fs::write(root.join("root/shell"), Guest::SHELL)?;
    fs::write(units.join("shell.service"), SHELL_UNIT)?;
    std::os::unix::fs::symlink(
        "../shell.service",
        units.join("multi-user.target.wants/shell.service"),
    )?;
    fs::create_dir_all(&given)?;
    for file in files {
        fs::copy(file, given.join(file.file_name().context("it is a file")?))?;
    }
    let mut format = Command::new(needs::find("mkfs.ext4").context("it was installed")?);
    finish(
        format
            .args(["-qF", "-d"])
            .args([&root, &disk])
            .arg("1G")
            .stdout(Stdio::null()),
    )?;
    Ok(disk)
}

/// This machine's release of Debian, from its own sources, so that the package's libc is there.
fn base() -> Result<PathBuf> {
    let archive = target()?.join("tools/debian.tar");
    if !archive.exists() {
        let release = fs::read_to_string("/etc/os-release")?;
        let suite = release
            .lines()
            .find_map(|line| line.strip_prefix("VERSION_CODENAME="));
        let sources = SOURCES.into_iter().find(|file| Path::new(file).exists());
        eprintln!("Installing a small Debian into {}", archive.display());
        let draft = archive.with_extension("new.tar");
        let mut bootstrap = Command::new("mmdebstrap");
        bootstrap.args(["--quiet", "--variant=apt", &format!("--include={PACKAGES}")]);
        bootstrap
            .arg(suite.context("this is no Debian")?)
            .arg(&draft);
        finish(bootstrap.arg(sources.context("apt has no sources")?))?;
        fs::rename(draft, &archive)?;
    }
    Ok(archive)
}
