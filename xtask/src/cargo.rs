//! Running cargo and other programs.

use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use testkit::checkout;

/// Cargo, at the root of the checkout.
pub(crate) fn cargo(arguments: &[&str]) -> Command {
    let mut command = Command::new(std::env::var_os("CARGO").unwrap_or("cargo".into()));
    command.args(arguments).current_dir(checkout());
    // `cargo run` sets these for this task, and build scripts that watch them would run again.
    for (name, _) in std::env::vars_os() {
        let is_own =
            |name: &str| name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_");
        if name.to_str().is_some_and(is_own) {
            command.env_remove(name);
        }
    }
    command
}

/// Runs a command to its end, which must be a success.
pub(crate) fn finish(command: &mut Command) -> Result<()> {
    let program = command.get_program().display().to_string();
    let status = command
        .status()
        .with_context(|| format!("cannot run {program}"))?;
    ensure!(status.success(), "{program} failed ({status})");
    Ok(())
}

/// The folder that cargo builds in.
pub(crate) fn target() -> Result<PathBuf> {
    let own = std::env::current_exe()?;
    Ok(own
        .ancestors()
        .nth(2)
        .context("this task is not in cargo's folder")?
        .into())
}

/// Builds the binary of a package, and gives its path.
pub(crate) fn build(package: &str, is_release: bool) -> Result<PathBuf> {
    let (profile, folder) = if is_release {
        ("release", "release")
    } else {
        ("dev", "debug")
    };
    finish(&mut cargo(&[
        "build",
        "--package",
        package,
        "--profile",
        profile,
    ]))?;
    Ok(target()?.join(folder).join(package))
}
