//! Gets QEMU. Where apt could install it only by removing something, as beside a `qemu-utils` from
//! another release, it is unpacked instead.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};

use crate::cargo::finish;
use crate::needs;

const PROGRAM: &str = "qemu-system-x86_64";
const PACKAGE: &str = "qemu-system-x86";
/// Runs it with the libraries, modules and firmware that were unpacked with it.
const LAUNCHER: &str = r#"#!/bin/sh
root=$(dirname "$0")/../qemu
export LD_LIBRARY_PATH="$root/usr/lib/x86_64-linux-gnu:$root/lib/x86_64-linux-gnu"
export QEMU_MODULE_DIR="$root/usr/lib/x86_64-linux-gnu/qemu"
exec "$root/usr/bin/qemu-system-x86_64" -L "$root/usr/share/qemu" -L "$root/usr/share/seabios" "$@"
"#;

pub(crate) fn install() -> Result<()> {
    if needs::install(&[(PROGRAM, PACKAGE)]).is_ok() {
        return Ok(());
    }
    let programs = testkit::unpacked_programs();
    let root = programs.with_file_name("qemu");
    eprintln!("Unpacking Debian's {PACKAGE} into {}", root.display());
    fs::create_dir_all(&programs)?;
    unpack(&root).with_context(|| format!("cannot get {PACKAGE}"))?;
    let launcher = programs.join(PROGRAM);
    fs::write(&launcher, LAUNCHER)?;
    Ok(fs::set_permissions(
        launcher,
        fs::Permissions::from_mode(0o755),
    )?)
}

/// The package, and those that it needs and the machine lacks.
fn unpack(root: &Path) -> Result<()> {
    let folder = tempfile::tempdir()?;
    fs::create_dir(folder.path().join("partial"))?;
    let mut download = Command::new("apt-get");
    download.args([
        "-qq",
        "install",
        "--download-only",
        "--no-install-recommends",
        PACKAGE,
    ]);
    download.args([
        "-o",
        "Debug::NoLocking=1",
        "-o",
        "APT::Sandbox::User=root",
        "-o",
    ]);
    finish(download.arg(format!("Dir::Cache::archives={}", folder.path().display())))?;
    for file in fs::read_dir(folder.path())? {
        let file = file?.path();
        if file.extension().is_some_and(|kind| kind == "deb") {
            finish(Command::new("dpkg-deb").arg("-x").arg(file).arg(root))?;
        }
    }
    Ok(())
}
