//! `cargo xtask build-ebpf`

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use sha2::{Digest, Sha256};
use testkit::checkout;

use crate::cargo::{cargo, finish, target};
use crate::needs::{self, Need};

/// Each binary of `router-ebpf`, and where its object is committed.
const OBJECTS: [(&str, &str); 2] = [
    ("router-ebpf", "datapath/router.bpf.o"),
    ("bench-ebpf", "bench/ndn/load.bpf.o"),
];
const SOURCE_FOLDERS: [&str; 3] = ["router-common/src", "router-ebpf/bench", "router-ebpf/src"];
const SOURCE_FILES: [&str; 2] = ["router-ebpf/Cargo.toml", "router-ebpf/Cargo.lock"];
const TARGET: &str = "bpfel-unknown-none";
const LLVM: &str = "/usr/lib/llvm-22/bin";
const LINKER: &str = "bpf-linker@0.13.0";

/// Debian ships `core` built for BPF, which rustup does not.
const DEBIAN_COMPILER: &[Need] = &[
    ("/usr/share/doc/rustc-web", "rustc-web"),
    (
        "/usr/share/doc/libstd-rust-web-dev-bpf",
        "libstd-rust-web-dev-bpf",
    ),
];

/// Compile the XDP program into the object that is committed and embedded
#[derive(clap::Args)]
pub(crate) struct Args {
    /// First fail if the committed object is not from the present sources
    #[arg(long)]
    check: bool,
}

pub(crate) fn run(args: &Args) -> Result<()> {
    ensure!(
        !args.check || is_current()?,
        "the XDP object is out of date: run `cargo xtask build-ebpf`"
    );
    rebuild()
}

/// Whether the objects end with the digest of the present sources.
pub(crate) fn is_current() -> Result<bool> {
    let digest = source_digest()?;
    let is_current = |(_, path): &(_, &str)| {
        fs::read(checkout().join(path)).is_ok_and(|bytes| bytes.ends_with(&digest))
    };
    Ok(OBJECTS.iter().all(is_current))
}

fn source_digest() -> Result<[u8; 32]> {
    let mut files: Vec<_> = SOURCE_FILES
        .iter()
        .map(|file| checkout().join(file))
        .collect();
    for folder in SOURCE_FOLDERS {
        for entry in fs::read_dir(checkout().join(folder))? {
            files.push(entry?.path());
        }
    }
    files.retain(|file| {
        file.extension()
            .is_some_and(|kind| ["rs", "toml", "lock"].iter().any(|known| kind == *known))
    });
    files.sort();
    let mut digest = Sha256::new();
    for file in files {
        digest.update(Sha256::digest(fs::read(file)?));
    }
    Ok(digest.finalize().into())
}

pub(crate) fn rebuild() -> Result<()> {
    let folder = target()?.join("ebpf");
    let mut build = compiler()?;
    build
        .args(["--release", "--target", TARGET, "--target-dir"])
        .arg(&folder);
    build.current_dir(checkout().join("router-ebpf"));
    build.env("CARGO_ENCODED_RUSTFLAGS", flags(&linker()?)?.join("\x1f"));
    finish(&mut build)?;
    OBJECTS
        .iter()
        .try_for_each(|(binary, path)| install(&folder, binary, path))
}

fn install(folder: &Path, binary: &str, committed: &str) -> Result<()> {
    let mut object = folder.join(TARGET).join("release").join(binary);
    // The kernel reads only BTF, which stays.
    if let Some(objcopy) =
        needs::find(&format!("{LLVM}/llvm-objcopy")).or_else(|| needs::find("llvm-objcopy"))
    {
        let stripped = folder.join("stripped.o");
        finish(
            Command::new(objcopy)
                .arg("--strip-debug")
                .args([&object, &stripped]),
        )?;
        object = stripped;
    }
    let bytes = [fs::read(object)?, source_digest()?.into()].concat();
    let path = checkout().join(committed);
    if fs::read(&path).is_ok_and(|old| old == bytes) {
        eprintln!("{committed} is unchanged");
    } else {
        fs::write(path, bytes)?;
        eprintln!("Wrote {committed}");
    }
    Ok(())
}

/// `cargo build` with a compiler that has `core` for BPF.
fn compiler() -> Result<Command> {
    let sysroot = Command::new("rustup")
        .args(["run", "nightly", "rustc", "--print=sysroot"])
        .output();
    let sysroot = sysroot.map(|output| String::from_utf8_lossy(&output.stdout).trim().to_owned());
    if sysroot.is_ok_and(|root| {
        !root.is_empty() && Path::new(&root).join("lib/rustlib/src/rust").exists()
    }) {
        let mut nightly = Command::new("rustup");
        nightly.args(["run", "nightly", "cargo", "build", "-Zbuild-std=core"]);
        return Ok(nightly);
    }
    needs::install(DEBIAN_COMPILER).context(
        "this needs Debian's rustc-web, which conflicts with its rustc and rustup packages, or rustup's nightly with rust-src",
    )?;
    let mut debian = cargo(&["build"]);
    debian
        .env("RUSTC", "/usr/bin/rustc")
        .env("RUSTC_BOOTSTRAP", "1");
    Ok(debian)
}

fn linker() -> Result<PathBuf> {
    if let Some(found) = needs::find("bpf-linker") {
        return Ok(found);
    }
    needs::install(&[("/usr/share/doc/llvm-22-dev", "llvm-22-dev")])?;
    eprintln!("Installing with cargo: {LINKER}");
    // Unoptimised, it builds in a third of the time and links as fast, since LLVM does the work.
    let mut install = cargo(&[
        "install",
        LINKER,
        "--debug",
        "--no-default-features",
        "--features=llvm-22",
    ]);
    finish(install.env("PATH", format!("{LLVM}:{}", std::env::var("PATH")?)))?;
    Ok(needs::find("bpf-linker").unwrap_or(cargo_home()?.join("bin/bpf-linker")))
}

fn cargo_home() -> Result<PathBuf> {
    let default = || Some(std::env::home_dir()?.join(".cargo"));
    std::env::var_os("CARGO_HOME")
        .map(PathBuf::from)
        .or_else(default)
        .context("HOME is not set")
}

fn flags(linker: &Path) -> Result<Vec<String>> {
    let mut flags = vec![
        format!("-Clinker={}", linker.display()),
        "-Cdebuginfo=2".to_owned(),
        "-Clink-arg=--btf".to_owned(),
        "-Ctarget-cpu=v3".to_owned(),
        // Or every unaligned word is read a byte at a time.
        "-Clink-arg=--cpu-features=+allows-misaligned-mem-access".to_owned(),
        // Or the reason for each possible refusal is stored before its check, on the common path.
        "-Clink-arg=--llvm-args=-phi-elim-split-all-critical-edges".to_owned(),
        format!("--remap-path-prefix={}=hashroute", checkout().display()),
    ];
    // The registry's folder exists only once something has been fetched, as this task's crates were.
    for registry in fs::read_dir(cargo_home()?.join("registry/src"))
        .into_iter()
        .flatten()
    {
        flags.push(format!(
            "--remap-path-prefix={}=crates",
            registry?.path().display()
        ));
    }
    Ok(flags)
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_committed_object_is_from_the_present_sources() {
        assert!(super::is_current().unwrap(), "run `cargo xtask build-ebpf`");
    }

    #[test]
    fn the_committed_object_names_no_local_path() {
        let read = |(_, path)| std::fs::read(testkit::checkout().join(path)).unwrap();
        let bytes = super::OBJECTS.map(read).concat();
        let text = String::from_utf8_lossy(&bytes);
        let checkout = format!("{}/", testkit::checkout().display());
        for local in [&checkout, "/home/", "/root/", ".cargo", "registry"] {
            assert!(!text.contains(local), "it contains {local}");
        }
    }
}
