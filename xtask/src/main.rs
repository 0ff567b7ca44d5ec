//! `cargo xtask`: the one entry point for building, trying and testing hashroute.

mod bench;
mod cargo;
mod demo;
mod demo_checksum;
mod demo_http;
mod dist;
mod ebpf;
mod interrupt;
mod kernels;
mod lab;
mod load;
mod needs;
mod qemu;
mod soak;
mod systemd;
mod test;
mod traffic;
mod upgrade;

use std::process::ExitCode;

use clap::Parser;

/// Builds, tries and tests hashroute. Each task installs what it lacks, and says so.
#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Task {
    Demo(demo::Args),
    Test(test::Args),
    Bench(bench::Args),
    #[command(subcommand)]
    Lab(lab::Args),
    BuildEbpf(ebpf::Args),
    Load(load::Args),
    Dist(dist::Args),
    Soak(soak::Args),
    Systemd(systemd::Args),
    Upgrade(upgrade::Args),
}

fn main() -> ExitCode {
    let outcome = match Task::parse() {
        Task::Demo(args) => demo::run(&args),
        Task::Test(args) => test::run(&args),
        Task::Bench(args) => bench::run(&args),
        Task::Lab(args) => lab::run(&args),
        Task::BuildEbpf(args) => ebpf::run(&args),
        Task::Load(args) => load::run(&args),
        Task::Dist(args) => dist::run(&args),
        Task::Soak(args) => soak::run(&args),
        Task::Systemd(args) => systemd::run(&args),
        Task::Upgrade(args) => upgrade::run(&args),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(_) if interrupt::check().is_err() => ExitCode::from(130),
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}
