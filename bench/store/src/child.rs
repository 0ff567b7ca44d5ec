//! Runs each measurement in a process and a folder of its own, so that none inherits a heap or a
//! page cache.

use std::io::Write;
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use bench_kit::MemoryCap;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::{peer, scale};

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Job {
    Scale(scale::Case),
    Peer(peer::Case),
}

pub(crate) fn run<T: DeserializeOwned>(
    job: &Job,
    dir: &Path,
    cap: Option<&MemoryCap>,
) -> Result<T> {
    let folder = tempfile::TempDir::with_prefix_in("bench-store-", dir)?;
    let mut child = Command::new(std::env::current_exe()?)
        .args(["--job", &serde_json::to_string(job)?, "--dir"])
        .arg(folder.path())
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()?;
    if let Some(cap) = cap {
        cap.confine(child.id())?;
    }
    child
        .stdin
        .take()
        .context("the child has no input")?
        .write_all(b"go\n")?;
    let output = child.wait_with_output()?;
    ensure!(
        output.status.success(),
        "{job:?} ended with {}",
        output.status
    );
    Ok(serde_json::from_slice(&output.stdout)?)
}

pub(crate) fn serve(job: &str, folder: &Path) -> Result<()> {
    // The parent speaks once this process is under its cap.
    ensure!(
        std::io::stdin().read_line(&mut String::new())? > 0,
        "the parent has gone"
    );
    let result = match serde_json::from_str(job)? {
        Job::Scale(case) => serde_json::to_string(&scale::measure(case, folder)?)?,
        Job::Peer(case) => serde_json::to_string(&peer::measure(case, folder)?)?,
    };
    println!("{result}");
    Ok(())
}
