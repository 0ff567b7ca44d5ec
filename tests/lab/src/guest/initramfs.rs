//! The files that a guest starts with.

use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

use super::{Guest, Kernel};

/// Names each card by the end of its MAC address, since drivers number them as they load.
const INIT: &str = r#"#!/bin/busybox sh
/bin/busybox --install -s /bin
export PATH=/usr/bin:/bin
mount -t proc proc /proc; mount -t sysfs sys /sys; mount -t devtmpfs dev /dev
for module in /modules/*; do
    case $module in *bonding*) insmod "$module" max_bonds=0 ;; *) insmod "$module" ;; esac
done
for card in /sys/class/net/eth*; do
    ip link set "${card##*/}" name "card$((0x$(cut -d: -f6 "$card/address")))"
done
for card in /sys/class/net/card*; do ip link set "${card##*/}" name "eth${card##*card}"; done
if [ -b /dev/vda ]; then
    mount -t ext4 /dev/vda /root; umount /proc /sys /dev
    exec switch_root /root /sbin/init
fi
mount -t bpf bpf /sys/fs/bpf; ip link set lo up
"#;

/// Makes the archive in `folder`, with `programs` in `/usr/bin`.
pub(super) fn build(folder: &Path, kernel: &Kernel, programs: &[PathBuf]) -> Result<PathBuf> {
    let root = folder.join("root");
    for empty in ["dev", "proc", "sys", "tmp", "root", "run", "modules"] {
        fs::create_dir_all(root.join(empty))?;
    }
    for module in fs::read_dir(kernel.modules())? {
        let module = module?;
        link(
            &module.path(),
            &root.join("modules").join(module.file_name()),
        )?;
    }
    let busybox = testkit::find("busybox").context("busybox is not installed")?;
    add_program(&busybox, &root, "bin")?;
    for program in programs {
        add_program(program, &root, "usr/bin")?;
    }
    // The shell prefers its own programs to those on the path.
    let names = programs
        .iter()
        .filter_map(|program| program.file_name()?.to_str());
    let functions = names.map(|name| format!("{name}() {{ /usr/bin/{name} \"$@\"; }}\n"));
    fs::write(
        root.join("functions"),
        functions.collect::<Vec<_>>().concat(),
    )?;
    fs::write(root.join("init"), [INIT, Guest::SHELL].concat())?;
    fs::set_permissions(root.join("init"), Permissions::from_mode(0o755))?;
    let mut pack = Command::new("sh");
    pack.args([
        "-c",
        "find . | cpio -oL -H newc -R 0:0 --quiet >../initramfs",
    ]);
    ensure!(pack.current_dir(root).status()?.success(), "cpio failed");
    Ok(folder.join("initramfs"))
}

/// With the libraries that it needs, where it expects them.
fn add_program(program: &Path, root: &Path, folder: &str) -> Result<()> {
    let name = program.file_name().context("a program has a name")?;
    link(program, &root.join(folder).join(name))?;
    let listed = Command::new("ldd").arg(program).output()?.stdout;
    let listed = String::from_utf8_lossy(&listed);
    let libraries = listed
        .split_whitespace()
        .filter_map(|word| word.strip_prefix('/'));
    for library in libraries.filter(|library| !root.join(library).exists()) {
        link(&Path::new("/").join(library), &root.join(library))?;
    }
    Ok(())
}

/// The archive follows links, so nothing is copied twice.
fn link(file: &Path, at: &Path) -> Result<()> {
    fs::create_dir_all(at.parent().context("it is in a folder")?)?;
    Ok(symlink(file.canonicalize()?, at)?)
}
