//! The kernel, this process's privileges, and the folders that members write in.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use cluster::{Config, Node, ReplyMode, Router, Size};
use indicatif::HumanBytes;
use nix::sys::statfs::{BPF_FS_MAGIC, statfs};
use nix::unistd::{AccessFlags, eaccess, geteuid};
use rustix::thread::{CapabilitySet, capabilities};

use super::{Findings, is_local, owners, sysctl};

/// Holds a few hundred full segments.
const BUFFER_BYTES: u64 = 4 << 20;
const FOR_XDP: [(CapabilitySet, &str); 4] = [
    (CapabilitySet::BPF, "CAP_BPF"),
    (CapabilitySet::PERFMON, "CAP_PERFMON"),
    (CapabilitySet::NET_ADMIN, "CAP_NET_ADMIN"),
    (CapabilitySet::NET_RAW, "CAP_NET_RAW"),
];

fn has(capability: CapabilitySet) -> bool {
    capabilities(None).is_ok_and(|own| own.effective.contains(capability))
}

pub(super) fn kernel(findings: &mut Findings) {
    let release = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
    judge_kernel(release.trim(), findings);
}

fn judge_kernel(release: &str, findings: &mut Findings) {
    let numbers = release
        .split(['.', '-'])
        .map_while(|part| part.parse::<u32>().ok());
    let version: Vec<_> = numbers.collect();
    if version[..] >= [6, 1][..] {
        return findings.ok("kernel", format!("Linux {release}"));
    }
    findings.warn(
        "kernel",
        format!("Linux {release} lacks the io_uring features that sockets use, and may refuse the XDP program"),
        "upgrade to Linux 6.1 or later",
    );
}

pub(super) fn io_uring(findings: &mut Findings) {
    let mut ring = io_uring::IoUring::<io_uring::squeue::Entry>::builder();
    let Err(error) = ring.setup_single_issuer().setup_defer_taskrun().build(2) else {
        if std::env::var_os("HASHROUTE_NO_IO_URING").is_some() {
            return findings.warn(
                "io_uring",
                "it is switched off",
                "unset HASHROUTE_NO_IO_URING",
            );
        }
        // At 1 it is left to root and one group, and the packaged members are neither.
        let is_reserved = sysctl("kernel/io_uring_disabled") == Some(1);
        if is_reserved && has(CapabilitySet::SYS_ADMIN) {
            return findings.warn(
                "io_uring",
                "kernel.io_uring_disabled is 1, so a node that is neither root nor in kernel.io_uring_group uses plain system calls",
                "sysctl -w kernel.io_uring_disabled=0",
            );
        }
        return findings.ok("io_uring", "available");
    };
    let cure = match sysctl("kernel/io_uring_disabled") {
        Some(1..) => "sysctl -w kernel.io_uring_disabled=0",
        _ => "use Linux 6.1 or later, and allow the io_uring calls in any seccomp profile",
    };
    findings.warn(
        "io_uring",
        format!("{error}, so nodes use plain system calls"),
        cure,
    );
}

/// The packaged node gives up `CAP_NET_ADMIN`, so the limit matters even if this process has.
pub(super) fn buffers(findings: &mut Findings) {
    let Some(limit) = sysctl("net/core/rmem_max").min(sysctl("net/core/wmem_max")) else {
        return;
    };
    let fact = format!("a socket may have {}", HumanBytes(limit));
    if limit >= BUFFER_BYTES {
        return findings.ok("buffers", fact);
    }
    findings.warn(
        "buffers",
        format!("{fact}, so a node without CAP_NET_ADMIN drops bursts of large segments"),
        format!("sysctl -w net.core.rmem_max={BUFFER_BYTES} net.core.wmem_max={BUFFER_BYTES}"),
    );
}

/// The capabilities that XDP needs and this process does not have.
pub(super) fn lacking_for_xdp() -> Vec<&'static str> {
    let lacking = FOR_XDP.into_iter().filter(|&one| !has(one.0));
    lacking.map(|one| one.1).collect()
}

/// Says whether this process has all that XDP needs.
pub(super) fn may_route(who: &str, findings: &mut Findings) -> bool {
    let lacking = lacking_for_xdp();
    if lacking.is_empty() {
        findings.ok("privileges", format!("{who} may use XDP"));
    } else {
        findings.warn(
            "privileges",
            format!(
                "without {}, {who} steers on the slow path",
                lacking.join(", ")
            ),
            "run it as root, or from hashroute-router@.service, which grants these",
        );
    }
    lacking.is_empty()
}

/// `path`, or its nearest ancestor that exists.
fn nearest(path: &Path) -> &Path {
    let found = path.ancestors().find(|path| path.exists());
    found.unwrap_or(Path::new("."))
}

fn is_writable(folder: &Path) -> bool {
    folder.is_dir() && eaccess(folder, AccessFlags::W_OK | AccessFlags::X_OK).is_ok()
}

pub(super) fn pins(router: &Router, findings: &mut Findings) {
    let default = Path::new("/sys/fs/bpf/hashroute");
    let wanted = router.pin_dir.as_deref().unwrap_or(default);
    let (folder, shown) = (nearest(wanted), wanted.display());
    if let Err(error) = router_user::require_own_pins(router) {
        let error = error.to_string();
        let (fact, cure) = error
            .split_once("; ")
            .unwrap_or((&error, "hashroute unload"));
        return findings.fail("pinning", fact, cure);
    }
    let own = router_user::pin_folder(router);
    if geteuid().is_root() && !owners::check("pinning", &router.name, &own, findings) {
        return;
    }
    let loss = "so steering stops whenever the router's process does";
    if !statfs(folder).is_ok_and(|found| found.filesystem_type() == BPF_FS_MAGIC) {
        let cure = "mount -t bpf bpf /sys/fs/bpf, or set pin_dir";
        findings.warn(
            "pinning",
            format!("{shown} is not on a bpffs, {loss}"),
            cure,
        );
    } else if is_writable(folder) {
        findings.ok("pinning", format!("{shown} is on a bpffs"));
    } else {
        let cure = "set pin_dir to a folder on a bpffs that the router's user owns";
        findings.warn(
            "pinning",
            format!("{shown} cannot be written, {loss}"),
            cure,
        );
    }
}

pub(super) fn node(config: &Config, node: &Node, findings: &mut Findings) {
    let name = &node.name;
    let is_answered_as = |router: &Router| {
        !router.listen.ip().is_loopback()
            && (config.reply == ReplyMode::Direct || is_local(router.own_ip()))
    };
    if config.routers.iter().any(is_answered_as) && !has(CapabilitySet::NET_RAW) {
        findings.warn(
            "privileges",
            format!("without CAP_NET_RAW, {name} replies through the router"),
            "run it from hashroute-node@.service, which grants that",
        );
    } else {
        findings.ok("privileges", format!("{name} has what its replies need"));
    }
    let (folder, shown) = (nearest(&node.store), node.store.display());
    if !is_writable(folder) {
        let cure = format!("install -d -o USER {shown}, for the user that runs {name}");
        return findings.fail("store", format!("{name} cannot write in {shown}"), cure);
    }
    if !owners::check("store", name, &node.store, findings) {
        return;
    }
    let files = fs::read_dir(&node.store).into_iter().flatten().flatten();
    let taken: u64 = files
        .filter_map(|file| Some(file.metadata().ok()?.blocks() * 512))
        .sum();
    let free = statfs(folder).map_or(0, |disk| disk.blocks_available() * disk.block_size() as u64);
    let (Size(capacity), room) = (node.capacity, free + taken);
    let fact = format!(
        "{shown} has room for {}, and {name} wants {}",
        HumanBytes(room),
        node.capacity
    );
    if room >= capacity {
        findings.ok("store", fact);
    } else {
        findings.warn("store", fact, "free some space, or lower its capacity");
    }
}

#[cfg(test)]
mod tests {
    use super::{Findings, judge_kernel};

    #[test]
    fn an_old_kernel_is_told_what_it_lacks() {
        for (release, lack) in [
            ("5.15.0-91-generic", Some("io_uring")),
            ("6.1.0-18-amd64", None),
            ("6.12-rc1", None),
            ("7.0.1", None),
        ] {
            let mut findings = Findings::default();
            judge_kernel(release, &mut findings);
            let finding = &findings.0[0];
            assert_eq!(finding.cure.is_some(), lack.is_some(), "{release}");
            assert!(finding.fact.contains(lack.unwrap_or(release)));
        }
    }
}
