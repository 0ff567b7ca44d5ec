//! One of Debian's kernels, unpacked with the modules that guests use.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use crate::Namespace;

/// In the order that a guest loads them.
const MODULES: &str = "virtio_pci virtio_net e1000 vmxnet3 bonding bridge 8021q veth \
                       sch_ingress cls_bpf virtio_blk crc32c_generic ext4 autofs4";

/// A kernel's image, and its modules in a folder `modules`, named so that they sort in loading order.
pub struct Kernel(PathBuf);

impl Kernel {
    /// The series that are tested.
    pub const SERIES: [&str; 2] = ["6.1", "6.12"];

    /// The kernel of a series in the folder that cargo builds in, if it has been unpacked there.
    pub fn find(target: &Path, series: &str) -> Option<Self> {
        let kernel = Self(folder(target, series));
        kernel.image().exists().then_some(kernel)
    }

    /// Unpacks a kernel's package to where [`Self::find`] looks.
    pub fn unpack(package: &Path, target: &Path, series: &str) -> Result<Self> {
        let kernel = Self(folder(target, series));
        let _ = fs::remove_dir_all(&kernel.0);
        fs::create_dir_all(kernel.modules())?;
        let scratch = tempfile::tempdir_in(&kernel.0)?;
        let script = format!(
            r#"dpkg-deb -x "$1" .
            [ -d lib ] || ln -s usr/lib lib
            release=$(ls lib/modules)
            depmod -b . "$release"
            modprobe -C /dev/null -d . -S "$release" --show-depends -a {MODULES} |
                awk '$1 == "insmod" && !seen[$2]++ {{ printf "%03d %s\n", NR, $2 }}' |
                while read -r number file; do
                    xz -dcf "$file" >"../modules/$number-$(basename "$file" .xz)"
                done
            cp boot/vmlinuz-* ../vmlinuz"#
        );
        let mut bash = Namespace::default().command("bash");
        bash.args(["-eo", "pipefail", "-c", &script, "unpack"])
            .arg(package.canonicalize()?);
        let status = bash
            .current_dir(scratch.path())
            .status()
            .context("cannot run bash")?;
        ensure!(status.success(), "cannot unpack {}", package.display());
        Ok(kernel)
    }

    pub(super) fn image(&self) -> PathBuf {
        self.0.join("vmlinuz")
    }

    pub(super) fn modules(&self) -> PathBuf {
        self.0.join("modules")
    }
}

fn folder(target: &Path, series: &str) -> PathBuf {
    target.join("tools/kernels").join(series)
}
