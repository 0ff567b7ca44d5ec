//! Installs the outside programs that a task lacks.

use std::ffi::OsStr;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use nix::unistd::geteuid;
pub(crate) use testkit::find;

use crate::cargo::finish;

/// A program on the path or a file, and the Debian package that has it.
pub(crate) type Need = (&'static str, &'static str);

pub(crate) const LAB: &[Need] = &[("ip", "iproute2"), ("ethtool", "ethtool")];
pub(crate) const NGINX_STREAM: Need = (
    "/usr/lib/nginx/modules/ngx_stream_module.so",
    "libnginx-mod-stream",
);

/// A command that runs as root.
pub(crate) fn as_root(program: impl AsRef<OsStr>) -> Command {
    if geteuid().is_root() {
        return Command::new(program);
    }
    let mut sudo = Command::new("sudo");
    sudo.arg(program);
    sudo
}

/// Installs the packages of what is missing.
pub(crate) fn install(needs: &[Need]) -> Result<()> {
    let missing = needs.iter().filter(|(program, _)| find(program).is_none());
    let mut packages: Vec<_> = missing.map(|&(_, package)| package).collect();
    packages.sort_unstable();
    packages.dedup();
    if packages.is_empty() {
        return Ok(());
    }
    let list = packages.join(" ");
    ensure!(
        find("apt-get").is_some(),
        "install these, as Debian names them: {list}"
    );
    eprintln!("Installing with apt-get: {list}");
    update_lists();
    let install = ["install", "--yes", "--no-install-recommends", "--no-remove"];
    apt(&[&install[..], &packages].concat()).with_context(|| format!("cannot install {list}"))
}

/// The lists at hand may do, even if one source cannot be reached.
pub(crate) fn update_lists() {
    let _ = apt(&["update"]);
}

fn apt(arguments: &[&str]) -> Result<()> {
    let mut command = as_root("env");
    command.args([
        "DEBIAN_FRONTEND=noninteractive",
        "apt-get",
        "-qq",
        "-o",
        "DPkg::Lock::Timeout=300",
    ]);
    finish(command.args(arguments))
}

/// Installs a package from PyPI into a virtual environment of its own.
#[allow(clippy::doc_markdown, reason = "PyPI is a name")]
pub(crate) fn install_python(environment: &Path, package: &str) -> Result<()> {
    let marker = environment.join(package);
    if marker.exists() && environment.join("bin/python").exists() {
        return Ok(());
    }
    let has_venv = Command::new("python3")
        .args(["-c", "import ensurepip"])
        .output();
    if !has_venv.is_ok_and(|output| output.status.success()) {
        install(&[("/usr/share/doc/python3-venv", "python3-venv")])?;
    }
    eprintln!(
        "Installing {package} from PyPI into {}",
        environment.display()
    );
    finish(
        Command::new("python3")
            .args(["-m", "venv", "--clear"])
            .arg(environment),
    )?;
    let pip = [
        "-m",
        "pip",
        "install",
        "--quiet",
        "--disable-pip-version-check",
        package,
    ];
    finish(Command::new(environment.join("bin/python")).args(pip))?;
    Ok(std::fs::write(marker, "")?)
}

/// Installs packages from npm into a folder of their own. None of their scripts is run.
pub(crate) fn install_npm(folder: &Path, packages: &[&str]) -> Result<()> {
    let (marker, list) = (folder.join("installed"), packages.join(" "));
    if std::fs::read_to_string(&marker).is_ok_and(|installed| installed == list) {
        return Ok(());
    }
    eprintln!("Installing {list} from npm into {}", folder.display());
    // What an earlier list left could hide a package that this one lacks.
    if folder.exists() {
        std::fs::remove_dir_all(folder)?;
    }
    finish(
        Command::new("npm")
            .args(["install", "--loglevel=error", "--no-audit", "--no-fund"])
            .args(["--ignore-scripts", "--prefix"])
            .arg(folder)
            .args(packages),
    )?;
    Ok(std::fs::write(marker, list)?)
}
