//! Shell completions and man pages, made from the commands' own help.

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::CommandFactory;
use clap_complete::Shell;
use clap_mangen::Man;

use crate::Cli;

/// Print completions for a shell
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:
  hashroute completions bash > ~/.local/share/bash-completion/completions/hashroute")]
pub(crate) struct CompletionsArgs {
    /// The shell
    shell: Shell,
}

/// Write the man pages
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:
  hashroute man ~/.local/share/man/man1")]
pub(crate) struct ManArgs {
    /// The folder to write them in
    folder: PathBuf,
}

pub(crate) fn completions(args: &CompletionsArgs) -> Result<()> {
    // The generator panics if a write fails, so it writes to memory.
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut Cli::command(), "hashroute", &mut script);
    Ok(io::stdout().write_all(&script)?)
}

pub(crate) fn man(args: &ManArgs) -> Result<()> {
    let mut cli = Cli::command().disable_help_subcommand(true);
    cli.build();
    let write = || {
        std::fs::create_dir_all(&args.folder)?;
        let shown = cli.get_subcommands().filter(|one| !one.is_hide_set());
        for command in shown.chain([&cli]) {
            let source = concat!("hashroute ", env!("CARGO_PKG_VERSION"));
            let page = Man::new(command.clone()).source(source);
            let mut text = Vec::new();
            page.render(&mut text)?;
            let mut text = String::from_utf8_lossy(&text).into_owned();
            for (help, heading) in [
                (".SH EXTRA\nExamples:", ".SH EXAMPLES"),
                (".SH EXTRA\nExample:", ".SH EXAMPLE"),
                ("\nEnvironment:\n", "\n.SH ENVIRONMENT\n"),
                ("\nExit status:\n", "\n.SH \"EXIT STATUS\"\n"),
            ] {
                text = text.replace(help, heading);
            }
            std::fs::write(args.folder.join(page.get_filename()), text)?;
        }
        io::Result::Ok(())
    };
    write().with_context(|| format!("cannot write in {}", args.folder.display()))
}
