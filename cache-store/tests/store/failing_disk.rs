//! A file system on a loop device whose writes can be made to fail.

use std::fs::File;
use std::path::PathBuf;
use std::process::Command;

use nix::mount::{MntFlags, MsFlags, mount, umount2};
use nix::sched::{CloneFlags, unshare};
use tempfile::TempDir;
use testkit::succeeds;

use crate::support::{MIB, folder};

/// Only the thread that made it sees its mount, and the device goes with the mount.
pub(crate) struct Disk(TempDir);

fn runs(command: &mut Command) -> bool {
    command.output().is_ok_and(|output| output.status.success())
}

impl Disk {
    /// `None` if the test is to be skipped.
    pub(crate) fn new() -> Option<Self> {
        let (disk, none) = (Self(folder()), None::<&str>);
        File::create(disk.image())
            .unwrap()
            .set_len(80 * MIB)
            .unwrap();
        // A journal that cannot be written would turn the file system read-only.
        let format = ["-q", "-b4096", "-O^has_journal", "-econtinue"];
        let is_ready = unshare(CloneFlags::CLONE_NEWNS).is_ok()
            && mount(none, "/", none, MsFlags::MS_REC | MsFlags::MS_PRIVATE, none).is_ok()
            && testkit::find("mkfs.ext4")
                .is_some_and(|mkfs| runs(Command::new(mkfs).args(format).arg(disk.image())))
            && runs(&mut disk.chattr("+i"))
            && runs(&mut disk.chattr("-i"))
            && runs(&mut disk.mount());
        testkit::available("root, a loop device and e2fsprogs", is_ready).then_some(disk)
    }

    pub(crate) fn store(&self) -> PathBuf {
        self.mount_point().join("store")
    }

    /// From now on the device refuses writes, which the page cache still takes.
    pub(crate) fn fail(&self) {
        succeeds(Command::new("sync").arg("-f").arg(self.mount_point()));
        succeeds(&mut self.chattr("+i"));
    }

    pub(crate) fn heal(&self) {
        succeeds(&mut self.chattr("-i"));
    }

    /// What a loss of power at this moment would leave.
    pub(crate) fn after_power_loss(&self) -> Self {
        let copy = Self(folder());
        succeeds(Command::new("cp").arg(self.image()).arg(copy.image()));
        succeeds(&mut copy.mount());
        copy
    }

    fn image(&self) -> PathBuf {
        self.0.path().join("image")
    }

    fn mount_point(&self) -> PathBuf {
        self.0.path().join("mount")
    }

    fn mount(&self) -> Command {
        let mut command = Command::new("mount");
        command
            .args(["-o", "loop,X-mount.mkdir"])
            .args([self.image(), self.mount_point()]);
        command
    }

    fn chattr(&self, change: &str) -> Command {
        let mut command = Command::new("chattr");
        command.arg(change).arg(self.image());
        command
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        runs(&mut self.chattr("-i"));
        let _ = umount2(&self.mount_point(), MntFlags::MNT_DETACH);
    }
}
