//! The compiled XDP object, which holds the router's programs and the node's.

use std::net::SocketAddr;

use anyhow::{Context, Result};
use aya::programs::ProgramError;
use aya::{Ebpf, EbpfLoader};
use bytemuck::Zeroable;
use router_common::ip;
use router_common::maps::Settings;

/// Made by `cargo xtask build-ebpf`.
pub static BYTES: &[u8] = aya::include_bytes_aligned!("../router.bpf.o");

/// A loader that fixes these settings in the programs.
pub fn loader(settings: &Settings) -> EbpfLoader<'_> {
    let mut loader = EbpfLoader::new();
    // The programs use none of the kernel's types.
    loader
        .btf(None)
        .override_global("SETTINGS", bytemuck::bytes_of(settings), true);
    loader
}

/// The settings that give a node's datagrams to its `AF_XDP` sockets on this interface.
pub fn xsk_settings(node: SocketAddr, ifindex: u32) -> Settings {
    Settings {
        xsk_ip: ip::words_of(node.ip()),
        xsk_port: node.port().to_be(),
        xsk_ifindex: ifindex,
        ipv6: node.is_ipv6().into(),
        ..Settings::zeroed()
    }
}

/// The program with this name.
pub fn program<'a, T>(ebpf: &'a mut Ebpf, name: &str) -> Result<&'a mut T>
where
    &'a mut T: TryFrom<&'a mut aya::programs::Program, Error = ProgramError>,
{
    let program = ebpf.program_mut(name);
    Ok(program
        .with_context(|| format!("the XDP object has no {name}"))?
        .try_into()?)
}

/// The kernel's refusal of a program, with only the end of the verifier's log, which has the cause.
pub fn refusal(error: ProgramError) -> anyhow::Error {
    const LAST_LINES: usize = 4;
    let ProgramError::LoadError {
        io_error,
        verifier_log,
    } = error
    else {
        return error.into();
    };
    let log = verifier_log.to_string();
    let lines: Vec<_> = log.trim_end().lines().collect();
    let end = &lines[lines.len().saturating_sub(LAST_LINES)..];
    anyhow::Error::msg([&[&*io_error.to_string()], end].concat().join("; "))
}
