//! What goes wrong in a soak, and how it is put right.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use fastrand::Rng;
use lab::Lab;
use nix::mount::{MntFlags, MsFlags, mount, umount2};
use nix::sched::{CloneFlags, unshare};

use crate::traffic::changing::{Ledger, purge_ndn, purge_ndn_at_one_node};

/// The node whose store and access log are on a small disk.
const CRAMPED: &str = "n4";
const VICTIMS: [&str; 3] = ["n2", "n3", CRAMPED];
const NONE: Option<&str> = None;

#[derive(Clone, Copy)]
pub(super) enum Fault {
    KillNode,
    RestartNode,
    KillRouter,
    CutOff,
    Split,
    Loss,
    Reload,
    Drain,
    Purge,
    FullDisk,
}

impl Fault {
    pub(super) const ALL: [Self; 10] = [
        Self::KillNode,
        Self::RestartNode,
        Self::KillRouter,
        Self::CutOff,
        Self::Split,
        Self::Loss,
        Self::Reload,
        Self::Drain,
        Self::Purge,
        Self::FullDisk,
    ];
}

/// Keeps this process's mounts to itself and its children. Call it before there are threads.
pub(super) fn hide_mounts() -> Result<()> {
    unshare(CloneFlags::CLONE_NEWNS).context("cannot make a mount namespace")?;
    Ok(mount(
        NONE,
        "/",
        NONE,
        MsFlags::MS_REC | MsFlags::MS_PRIVATE,
        NONE,
    )?)
}

pub(super) struct Saboteur {
    rng: Rng,
    /// Dealt from until empty, so that every fault comes round.
    deck: Vec<Fault>,
    small_disk: PathBuf,
    ledger: Arc<Ledger>,
}

impl Saboteur {
    pub(super) fn new(lab: &mut Lab, ledger: Arc<Ledger>, seed: u64) -> Result<Self> {
        let small_disk = lab.path("small");
        fs::create_dir(&small_disk)?;
        mount(
            Some("tmpfs"),
            &small_disk,
            Some("tmpfs"),
            MsFlags::empty(),
            Some("size=64m"),
        )?;
        let saboteur = Self {
            rng: Rng::with_seed(seed),
            deck: Vec::new(),
            small_disk,
            ledger,
        };
        lab.edit(|config| {
            for node in config.nodes.iter_mut().filter(|node| node.name == CRAMPED) {
                node.store = saboteur.small_disk.join("store");
                node.access_log = Some(saboteur.small_disk.join("access.log"));
            }
        })?;
        Ok(saboteur)
    }

    /// Causes the next fault, lets it last, and puts it right. Says what it did.
    pub(super) fn strike(&mut self, lab: &mut Lab, longest_hold: Duration) -> Result<String> {
        if self.deck.is_empty() {
            self.deck = Fault::ALL.to_vec();
            self.rng.shuffle(&mut self.deck);
        }
        let node = VICTIMS[self.rng.usize(..VICTIMS.len())];
        let time = longest_hold.mul_f64(0.5 + self.rng.f64() / 2.0);
        let hold = || std::thread::sleep(time);
        let ledger = &*self.ledger;
        let filter = |lab: &Lab, member, rule: &str| {
            let host = lab.host(member);
            let script = format!(
                "nft add table ip soak
                 nft add chain ip soak in {{ type filter hook input priority 0 ; }}
                 nft add rule ip soak in {rule} drop"
            );
            let mend = || host.run("nft delete table ip soak");
            cut(lab, ledger, member, || host.run(&script), hold, mend)
        };
        Ok(match self.deck.pop().context("the deck was just filled")? {
            Fault::KillNode => {
                lab.running.remove(node);
                purge_ndn(lab, ledger, true)?;
                hold();
                lab.start(node);
                format!("killed {node}")
            }
            Fault::KillRouter => {
                lab.running.remove("r2");
                hold();
                lab.start("r2");
                "killed r2".to_owned()
            }
            Fault::RestartNode => {
                lab.stop(node)?;
                purge_ndn(lab, ledger, true)?;
                lab.start(node);
                format!("restarted {node}")
            }
            Fault::CutOff => {
                let set = |script| lab.hosts.at_port(lab.address(node).ip(), script);
                let mend = || set("ip link set PORT master br0");
                cut(
                    lab,
                    ledger,
                    node,
                    || set("ip link set PORT nomaster"),
                    hold,
                    mend,
                )?;
                format!("cut {node} off")
            }
            Fault::Split => {
                let other = ["r1", "n1"][self.rng.usize(..2)];
                filter(lab, node, &format!("ip saddr {}", lab.address(other).ip()))?;
                format!("split {node} from {other}")
            }
            Fault::Loss => {
                filter(lab, node, "numgen random mod 100 < 20")?;
                format!("lost a fifth of the packets to {node}")
            }
            Fault::Reload => {
                let weight = self.rng.u8(1..=3);
                let index = self.rng.usize(..lab.config().nodes.len());
                lab.edit(|config| config.nodes[index].weight = Some(weight.into()))?;
                hold();
                format!("reloaded with n{} at weight {weight}", index + 1)
            }
            Fault::Drain => {
                command(lab, &["drain", node])?;
                purge_ndn(lab, ledger, false)?;
                hold();
                command(lab, &["drain", node, "--undo"])?;
                format!("drained {node}")
            }
            Fault::Purge => {
                let prefix = ["/soak", "http://soak.test/"][self.rng.usize(..2)];
                command(lab, &["purge", "--prefix", prefix])?;
                purge_ndn(lab, ledger, false)?;
                hold();
                format!("purged {prefix}")
            }
            Fault::FullDisk => {
                self.fill_the_disk(lab, hold)?;
                format!("filled the disk of {CRAMPED}")
            }
        })
    }

    /// Fills the disk under a running node, and then has it start afresh with little room.
    fn fill_the_disk(&self, lab: &mut Lab, hold: impl Fn()) -> Result<()> {
        let path = self.small_disk.join("filler");
        let mut filler = File::options().create(true).append(true).open(&path)?;
        let fill = |filler: &mut File| {
            let outcome = io::copy(&mut io::repeat(1).take(128 << 20), filler);
            let is_full = outcome.is_err_and(|error| error.kind() == io::ErrorKind::StorageFull);
            ensure!(is_full, "the disk did not fill");
            Ok(filler.metadata()?.len())
        };
        fill(&mut filler)?;
        hold();
        lab.running.remove(CRAMPED);
        fs::remove_dir_all(self.small_disk.join("store"))?;
        fs::remove_file(self.small_disk.join("access.log"))?;
        let full = fill(&mut filler)?;
        filler.set_len(full - (8 << 20))?;
        lab.start(CRAMPED);
        fill(&mut filler)?;
        hold();
        Ok(fs::remove_file(path)?)
    }
}

impl Drop for Saboteur {
    fn drop(&mut self) {
        let _ = umount2(&self.small_disk, MntFlags::MNT_DETACH);
    }
}

/// Harms a node's link for a while, with a purge meanwhile that the node may not hear of.
fn cut<T>(
    lab: &Lab,
    ledger: &Ledger,
    node: &str,
    harm: impl FnOnce() -> Result<T>,
    hold: impl FnOnce(),
    mend: impl FnOnce() -> Result<T>,
) -> Result<()> {
    // A node that is still on its way back from the last fault would make this two at once.
    wait_until_all_are_up(lab);
    ledger.begin_cut(lab.address(node).ip());
    harm()?;
    purge_ndn_at_one_node(lab, ledger, || {
        hold();
        mend()?;
        wait_until_all_are_up(lab);
        ledger.end_cut();
        Ok(())
    })
}

fn wait_until_all_are_up(lab: &Lab) {
    for watcher in lab.running.keys() {
        for node in &lab.config().nodes {
            lab.wait_for_health(watcher, &node.name, true);
        }
    }
}

fn command(lab: &Lab, arguments: &[&str]) -> Result<()> {
    let output = lab.command(arguments).output()?;
    ensure!(
        output.status.success(),
        "{arguments:?}: {}",
        String::from_utf8_lossy(&output.stderr)
    );
    Ok(())
}
