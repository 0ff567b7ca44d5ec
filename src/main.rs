//! The `hashroute` command.

mod address;
mod admin;
mod doctor;
mod manual;
mod node;
mod replay;
mod router;
mod sealing;
mod tools;
mod troubles;

use std::io::{self, Write};
use std::process::ExitCode;

use anyhow::Result;
use clap::{Parser, Subcommand};

/// A hash-routed cache network for NDN and HTTP, steered by XDP
#[derive(Parser)]
#[command(name = "hashroute", version, after_help = AFTER_HELP)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

const AFTER_HELP: &str = "Examples:
  hashroute serve --ndn-origin udp://127.0.0.1:7000
  hashroute sim --topology ring:8
  hashroute status

Environment:
  HASHROUTE_CONFIG       the default for --config
  HASHROUTE_ADMIN_TOKEN  the admin API's token
  HASHROUTE_LOG          error, warn, info (the default) or debug
  HASHROUTE_LOG_FORMAT   text (the default) or json

Exit status:
  0 for success, 1 for failure, 2 for a wrong command line";

/// Each command's help is on its `Args`, and ends with an example.
#[derive(Subcommand)]
enum Command {
    Router(router::Args),
    Serve(Box<node::serve::Args>),
    Node(node::Args),
    Publish(tools::publish::Args),
    Get(tools::get::Args),
    Which(tools::which::Args),
    Check(tools::check::Args),
    Doctor(doctor::Args),
    Status(admin::status::Args),
    Drain(admin::drain::Args),
    Purge(admin::purge::Args),
    Apply(admin::apply::Args),
    Unload(router::UnloadArgs),
    Demand(admin::demand::Args),
    Sim(Box<planner::cli::sim::Args>),
    Replay(Box<replay::Args>),
    Plan(Box<planner::cli::plan::Args>),
    Model(Box<planner::cli::model::Args>),
    Completions(manual::CompletionsArgs),
    #[command(hide = true)]
    Man(manual::ManArgs),
    #[command(hide = true)]
    Reload(admin::reload::Args),
}

fn run(command: Command) -> Result<()> {
    control::start_logging()?;
    match command {
        Command::Serve(args) => node::serve::run(&args),
        Command::Router(args) => router::run(&args),
        Command::Unload(args) => router::unload(&args),
        Command::Node(args) => node::run(&args),
        Command::Publish(args) => tools::publish::run(&args),
        Command::Get(args) => tools::get::run(&args),
        Command::Which(args) => tools::which::run(&args),
        Command::Check(args) => tools::check::run(&args),
        Command::Doctor(args) => doctor::run(&args),
        Command::Status(args) => admin::status::run(&args),
        Command::Drain(args) => admin::drain::run(&args),
        Command::Purge(args) => admin::purge::run(&args),
        Command::Apply(args) => admin::apply::run(&args),
        Command::Demand(args) => admin::demand::run(&args),
        Command::Sim(args) => planner::cli::sim::run(&args),
        Command::Replay(args) => replay::run(&args),
        Command::Plan(args) => planner::cli::plan::run(&args),
        Command::Model(args) => planner::cli::model::run(&args),
        Command::Completions(args) => manual::completions(&args),
        Command::Man(args) => manual::man(&args),
        Command::Reload(args) => admin::reload::run(&args),
    }
}

fn main() -> ExitCode {
    let Err(error) = run(Cli::parse().command) else {
        return ExitCode::SUCCESS;
    };
    // A reader such as `head` has had enough.
    let kind = error.downcast_ref().map(io::Error::kind);
    if kind == Some(io::ErrorKind::BrokenPipe) {
        return ExitCode::SUCCESS;
    }
    let text = format!("{error:#}").replace(|c: char| c.is_control() && c != '\n', " ");
    for line in format!("error: {text}").split('\n') {
        let _ = writeln!(io::stderr(), "{}{line}", control::error_prefix());
    }
    ExitCode::FAILURE
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::Cli;

    #[test]
    fn every_command_has_an_example_and_every_example_parses() {
        let cli = Cli::command();
        cli.clone().debug_assert();
        let nested = cli
            .get_subcommands()
            .flat_map(clap::Command::get_subcommands);
        for command in cli.get_subcommands().chain(nested).chain([&cli]) {
            let help = command.clone().render_long_help().to_string();
            let help = help.replace("\\\n", " ");
            let (_, examples) = help.split_once("Example").unwrap_or_default();
            let lines = examples.lines().map(str::trim);
            let examples: Vec<_> = lines
                .filter(|line| line.starts_with("hashroute "))
                .collect();
            let name = command.get_name();
            let is_own = |example: &&str| example.split(' ').any(|word| word == name);
            assert!(examples.iter().any(is_own), "{name} has no example");
            for example in examples {
                let words = shlex::split(example).expect("its quotes are closed");
                let is_shell = |word: &String| [">", "|", "&"].contains(&word.as_str());
                let words = words.into_iter().take_while(|word| !is_shell(word));
                if let Err(error) = cli.clone().try_get_matches_from(words) {
                    panic!("{example}\n{error}");
                }
            }
        }
    }
}
