//! Gets Debian's kernels for guests. They are unpacked, and never installed.

use std::fs;
use std::process::Command;

use anyhow::{Context, Result};
use lab::Kernel;

use crate::cargo::{finish, target};
use crate::needs::{self, Need};
use crate::qemu;

/// To unpack a kernel, and to boot it.
const NEEDS: &[Need] = &[
    ("/usr/share/doc/busybox-static", "busybox-static"),
    ("cpio", "cpio"),
    ("depmod", "kmod"),
    ("xz", "xz-utils"),
];

/// The newest kernel of a series.
pub(crate) fn install(series: &str) -> Result<Kernel> {
    needs::install(NEEDS)?;
    qemu::install()?;
    let target = target()?;
    if let Some(kernel) = Kernel::find(&target, series) {
        return Ok(kernel);
    }
    needs::update_lists();
    let package = newest(series)?;
    eprintln!(
        "Unpacking Debian's {package} into {}",
        target.join("tools").display()
    );
    let folder = tempfile::tempdir()?;
    let mut download = Command::new("apt-get");
    download.args(["-qq", "-o", "APT::Sandbox::User=root", "download", &package]);
    finish(download.current_dir(folder.path()))?;
    let file = fs::read_dir(folder.path())?
        .next()
        .context("apt-get left no file")??;
    Kernel::unpack(&file.path(), &target, series)
}

fn newest(series: &str) -> Result<String> {
    let pattern = format!(
        r"^linux-image-{}\.[0-9]+[-+](deb)?[0-9]+-amd64$",
        series.replace('.', r"\.")
    );
    let found = Command::new("apt-cache")
        .args(["search", "--names-only", &pattern])
        .output()?;
    let found = String::from_utf8(found.stdout)?;
    let numbers = |name: &&str| -> Vec<u32> {
        let parts = name.split(|c: char| !c.is_ascii_digit());
        parts.filter_map(|part| part.parse().ok()).collect()
    };
    let names = found.lines().filter_map(|line| line.split(' ').next());
    let newest = names.max_by_key(numbers).map(str::to_owned);
    newest.with_context(|| format!("apt has no Linux {series}; Debian 12 has it"))
}
