//! `cargo xtask dist`

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use nix::sys::stat::{Mode, umask};
use testkit::checkout;

use crate::cargo::{self, finish};
use crate::needs;

const VERSION: &str = env!("CARGO_PKG_VERSION");
/// Files of the checkout, and where they go under the prefix.
const FILES: [(&str, &str); 7] = [
    (
        "packaging/systemd/hashroute-node@.service",
        "lib/systemd/system/hashroute-node@.service",
    ),
    (
        "packaging/systemd/hashroute-router@.service",
        "lib/systemd/system/hashroute-router@.service",
    ),
    (
        "packaging/systemd/sysusers.conf",
        "lib/sysusers.d/hashroute.conf",
    ),
    (
        "packaging/systemd/tmpfiles.conf",
        "lib/tmpfiles.d/hashroute.conf",
    ),
    ("packaging/cluster.toml", "share/hashroute/cluster.toml"),
    ("LICENSE-APACHE", "share/doc/hashroute/LICENSE-APACHE"),
    ("LICENSE-MIT", "share/doc/hashroute/LICENSE-MIT"),
];
const COMPLETIONS: [(&str, &str); 3] = [
    ("bash", "share/bash-completion/completions/hashroute"),
    ("fish", "share/fish/vendor_completions.d/hashroute.fish"),
    ("zsh", "share/zsh/vendor-completions/_hashroute"),
];

/// Make a tarball and a Debian package
#[derive(clap::Args)]
pub(crate) struct Args {
    /// Package this binary [default: build an optimised one]
    #[arg(long, value_name = "FILE")]
    binary: Option<PathBuf>,
    /// Where to put them [default: target/dist]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
}

pub(crate) fn run(args: &Args) -> Result<()> {
    let binary = args
        .binary
        .clone()
        .map_or_else(|| cargo::build("hashroute", true), Ok)?;
    let out = args.out.clone().unwrap_or(cargo::target()?.join("dist"));
    for package in make(&binary, &out)? {
        println!("{}", package.display());
    }
    Ok(())
}

/// Gives the tarball, and then the Debian package if there can be one.
pub(crate) fn make(binary: &Path, out: &Path) -> Result<Vec<PathBuf>> {
    umask(Mode::from_bits_truncate(0o022));
    fs::create_dir_all(out).with_context(|| format!("cannot create {}", out.display()))?;
    let stage = tempfile::tempdir_in(out)?;
    let name = format!("hashroute-{VERSION}-{}-linux", std::env::consts::ARCH);
    let prefix = stage.path().join(&name);
    lay_out(binary, &prefix)?;

    let tarball = out.join(format!("{name}.tar.gz"));
    let mut tar = Command::new("tar");
    tar.args([
        "--owner=0",
        "--group=0",
        "--numeric-owner",
        "--sort=name",
        "-czf",
    ]);
    finish(tar.arg(&tarball).arg("-C").arg(stage.path()).arg(&name))?;

    if needs::find("dpkg-deb").is_none() {
        eprintln!("warning: without dpkg-deb there is no Debian package");
        return Ok(vec![tarball]);
    }
    let root = stage.path().join("root");
    fs::create_dir_all(root.join("etc/hashroute"))?;
    fs::rename(prefix, root.join("usr"))?;
    Ok(vec![tarball, debian_package(&root, out)?])
}

fn lay_out(binary: &Path, prefix: &Path) -> Result<()> {
    let installed = prefix.join("bin/hashroute");
    copy(binary, &installed)?;
    finish(Command::new("strip").arg(&installed))?;
    for (from, to) in FILES {
        copy(&checkout().join(from), &prefix.join(to))?;
    }
    let pages = fs::read_dir(checkout().join("docs"))?
        .flatten()
        .map(|page| page.path());
    for page in pages
        .chain([checkout().join("README.md")])
        .filter(|page| page.is_file())
    {
        copy(
            &page,
            &prefix
                .join("share/doc/hashroute")
                .join(page.strip_prefix(checkout())?),
        )?;
    }
    for (shell, to) in COMPLETIONS {
        write(
            &prefix.join(to),
            output(Command::new(&installed).args(["completions", shell]))?,
        )?;
    }
    let manual = prefix.join("share/man/man1");
    finish(Command::new(&installed).arg("man").arg(&manual))?;
    finish(Command::new("gzip").arg("-9nr").arg(manual))
}

fn debian_package(root: &Path, out: &Path) -> Result<PathBuf> {
    let architecture = output(Command::new("dpkg").arg("--print-architecture"))?;
    let libc = output(Command::new("getconf").arg("GNU_LIBC_VERSION"))?;
    let size = output(Command::new("du").arg("-sk").arg(root))?;
    let source = checkout().join("packaging/debian");
    let control = fs::read_to_string(source.join("control"))?
        .replace("@VERSION@", VERSION)
        .replace("@ARCHITECTURE@", architecture.trim())
        .replace("@LIBC@", libc.trim().trim_start_matches("glibc "))
        .replace("@KIBIBYTES@", size.split('\t').next().unwrap_or_default());
    write(&root.join("DEBIAN/control"), control)?;
    for script in ["postinst", "prerm", "postrm"] {
        copy(&source.join(script), &root.join("DEBIAN").join(script))?;
    }
    let package = out.join(format!("hashroute_{VERSION}_{}.deb", architecture.trim()));
    let mut build = Command::new("dpkg-deb");
    output(
        build
            .args(["--root-owner-group", "-Zgzip", "-z6", "--build"])
            .arg(root)
            .arg(&package),
    )?;
    Ok(package)
}

fn output(command: &mut Command) -> Result<String> {
    let program = command.get_program().display().to_string();
    let output = command.stderr(Stdio::inherit()).output();
    let output = output.with_context(|| format!("cannot run {program}"))?;
    ensure!(output.status.success(), "{program} failed");
    Ok(String::from_utf8(output.stdout)?)
}

fn write(path: &Path, content: impl AsRef<[u8]>) -> Result<()> {
    fs::create_dir_all(path.parent().context("it is in a folder")?)?;
    Ok(fs::write(path, content)?)
}

/// Copies a file with the usual mode, whatever the checkout's is.
fn copy(from: &Path, to: &Path) -> Result<()> {
    write(
        to,
        fs::read(from).with_context(|| format!("cannot read {}", from.display()))?,
    )?;
    if from.metadata()?.permissions().mode() & 0o100 != 0 {
        fs::set_permissions(to, Permissions::from_mode(0o755))?;
    }
    Ok(())
}
