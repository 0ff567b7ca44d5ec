//! A virtual machine on another kernel, whose only links are taps in a namespace of the lab's.

mod initramfs;
mod kernel;

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, Stdio};
use std::sync::mpsc::{self, Receiver};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;

pub use self::kernel::Kernel;
use crate::Namespace;

const QEMU: &str = "qemu-system-x86_64";
/// What the guest's shell prints when it starts, and after each script.
const READY: &str = "@ready";
const DONE: &str = "@done ";
/// An emulated machine is slow, and shares its cores.
const PATIENCE: Duration = Duration::from_mins(2);

/// A network card. They are `eth0` and on, in the order given.
#[derive(Clone, Copy)]
pub enum Nic {
    /// This QEMU device, on the hypervisor's bridge `br0`.
    Bridged(&'static str),
    /// The same, on a cable that only the guest's other such cards share.
    Looped(&'static str),
}

/// A running guest. Dropping it ends it, and shows its console if the test failed.
pub struct Guest {
    /// Where its taps and their bridge are.
    pub hypervisor: Namespace,
    qemu: Child,
    lines: Receiver<String>,
    folder: TempDir,
}

impl Guest {
    /// The programs that a guest needs, beside those that are put in it.
    pub const PROGRAMS: [&str; 3] = [QEMU, "busybox", "cpio"];

    /// What a guest with a disk must run as root once it is up, to be driven.
    pub const SHELL: &str =
        "exec </dev/ttyS1 >/dev/ttyS1 2>&1; stty raw -echo; echo @ready; exec sh /dev/ttyS1";

    /// Boots into a shell that has these programs, or else from an ext4 `disk`.
    pub fn boot(
        kernel: &Kernel,
        nics: &[Nic],
        programs: &[PathBuf],
        disk: Option<&Path>,
    ) -> Result<Self> {
        let (hypervisor, folder) = (Namespace::with_bridge()?, TempDir::new()?);
        let initramfs = initramfs::build(folder.path(), kernel, programs)?;
        let mut qemu = hypervisor.command(testkit::find(QEMU).unwrap_or_else(|| QEMU.into()));
        // Without -nodefaults it would have a network with a way out.
        qemu.args("-nodefaults -cpu max -smp 2 -m 1024 -display none".split(' '));
        // With a thread each, one CPU can run a stale breakpoint from the other's patching of the
        // kernel, which then panics.
        qemu.args(["-accel", "tcg,thread=single"]);
        qemu.arg("-kernel")
            .arg(kernel.image())
            .arg("-initrd")
            .arg(initramfs);
        qemu.args([
            "-append",
            "console=ttyS0 quiet panic=0 mitigations=off net.ifnames=0",
        ]);
        let console = format!("file:{}", folder.path().join("console").display());
        qemu.args(["-serial", &console, "-serial", "stdio"]);
        for (number, nic) in nics.iter().enumerate() {
            let (device, link) = match nic {
                Nic::Bridged(device) => {
                    hypervisor.run(&format!(
                        "ip tuntap add tap{number} mode tap\nip link set tap{number} mtu 9000 master br0 up"
                    ))?;
                    (
                        device,
                        format!("tap,ifname=tap{number},script=no,downscript=no"),
                    )
                }
                Nic::Looped(device) => (device, "hubport,hubid=0".to_owned()),
            };
            let mac = format!("02:00:00:00:01:{number:02x}");
            qemu.args(["-netdev", &format!("{link},id=n{number}")]);
            qemu.args([
                "-device",
                &format!("{device},netdev=n{number},mac={mac},romfile="),
            ]);
        }
        if let Some(disk) = disk {
            qemu.arg("-drive").arg(format!(
                "file={},format=raw,if=virtio,cache=unsafe",
                disk.display()
            ));
        }
        qemu.stdin(Stdio::piped()).stdout(Stdio::piped());
        qemu.stderr(File::create(folder.path().join("errors"))?);
        let mut qemu = qemu.spawn().with_context(|| format!("cannot run {QEMU}"))?;
        let (output, (sender, lines)) =
            (qemu.stdout.take().context("it is piped")?, mpsc::channel());
        std::thread::spawn(move || {
            let lines = BufReader::new(output).split(b'\n').map_while(Result::ok);
            lines
                .map(|line| String::from_utf8_lossy(&line).into_owned())
                .try_for_each(|line| sender.send(line))
        });
        let guest = Self {
            hypervisor,
            qemu,
            lines,
            folder,
        };
        guest.wait_until_ready()?;
        if disk.is_none() {
            writeln!(
                guest.qemu.stdin.as_ref().context("it is piped")?,
                ". /functions"
            )?;
        }
        Ok(guest)
    }

    /// Waits for the shell of a boot.
    pub fn wait_until_ready(&self) -> Result<()> {
        self.read_until(READY).map(drop)
    }

    /// Runs a script, whose every command must succeed, and gives what it prints.
    pub fn run(&self, script: &str) -> Result<String> {
        let (is_success, printed) = self.attempt(script)?;
        ensure!(is_success, "in the guest, `{script}` failed: {printed}");
        Ok(printed)
    }

    /// The same for one that may fail. Says whether it succeeded.
    pub fn attempt(&self, script: &str) -> Result<(bool, String)> {
        let mut input = self.qemu.stdin.as_ref().context("it is piped")?;
        writeln!(input, "(set -e\n{script}\n) </dev/null\necho \"{DONE}$?\"")?;
        let (printed, status) = self.read_until(DONE)?;
        Ok((status == "0", printed))
    }

    /// Makes a text file, and the folders above it.
    pub fn write(&self, path: &Path, text: &str) -> Result<()> {
        let (folder, path) = (path.parent().unwrap_or(path).display(), path.display());
        let script = format!(
            "mkdir -p {folder}\ncat >{path}.new <<'@end'\n{text}\n@end\nmv {path}.new {path}"
        );
        self.run(&script).map(drop)
    }

    /// What comes before `marker`, and what follows it on its line.
    fn read_until(&self, marker: &str) -> Result<(String, String)> {
        let (deadline, mut printed) = (Instant::now() + PATIENCE, String::new());
        loop {
            let line = self
                .lines
                .recv_timeout(deadline.saturating_duration_since(Instant::now()));
            let line = line.with_context(|| {
                format!("the guest went silent after: {printed}\n{}", self.console())
            })?;
            match line.split_once(marker) {
                Some((before, after)) => return Ok((printed + before, after.to_owned())),
                None => printed += &(line + "\n"),
            }
        }
    }

    /// What its kernel and QEMU have printed.
    pub fn console(&self) -> String {
        let read = |name| fs::read(self.folder.path().join(name)).unwrap_or_default();
        String::from_utf8_lossy(&["errors", "console"].map(read).concat()).into_owned()
    }
}

impl Drop for Guest {
    fn drop(&mut self) {
        let _ = self.qemu.kill();
        let _ = self.qemu.wait();
        if std::thread::panicking() {
            eprintln!("--- the guest's console ---\n{}", self.console());
        }
    }
}
