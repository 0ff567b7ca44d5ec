//! What a member keeps across restarts: its drains, or its last good copy from etcd.

use std::env::var_os;
use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh64::xxh64;

use crate::Source;
use crate::drain_log::DrainLog;
use crate::drains::Drains;

const VERSION: u32 = 1;

#[derive(Debug, Default, Deserialize, Serialize)]
pub(crate) struct Saved {
    version: u32,
    pub(crate) drains: Drains,
    /// What `drains` follows from, with a file. Releases that have no log ignore it and drop it.
    #[serde(default)]
    pub(crate) drain_log: DrainLog,
    /// The revision and text of the cluster file, if it came from etcd.
    pub(crate) copy: Option<(String, String)>,
}

pub(crate) struct StateFile(PathBuf);

impl StateFile {
    /// Members of different clusters may share a name and a machine, so the source is in the name.
    pub(crate) fn new(folder: Option<&Path>, source: &Source, member: &str) -> Self {
        let cluster = match source {
            Source::File(path) => {
                let path = std::path::absolute(path).unwrap_or_else(|_| path.clone());
                path.display().to_string()
            }
            Source::Etcd(etcd) => etcd.identity(),
        };
        let cluster = xxh64(cluster.as_bytes(), 0) as u32;
        let folder = folder.map_or_else(default_folder, Path::to_owned);
        Self(folder.join(format!("{member}-{cluster:08x}.json")))
    }

    pub(crate) fn read(&self) -> Result<Saved> {
        let read = || {
            let bytes = match fs::read(&self.0) {
                Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Saved::default()),
                bytes => bytes?,
            };
            let saved: Saved = serde_json::from_slice(&bytes)?;
            ensure!(saved.version == VERSION, "a newer hashroute wrote it");
            Ok(saved)
        };
        read().with_context(|| format!("cannot read {}", self.0.display()))
    }

    /// Saves the state of a member that follows etcd.
    pub(crate) fn write(&self, drains: &Drains, copy: Option<(String, String)>) -> Result<()> {
        self.replace(drains, &DrainLog::default(), copy)
    }

    /// Saves the state of a member that follows a file.
    pub(crate) fn write_log(&self, drains: &Drains, log: &DrainLog) -> Result<()> {
        self.replace(drains, log, None)
    }

    /// Replaces the file in one step, so that a crash leaves the old one or the new.
    fn replace(
        &self,
        drains: &Drains,
        log: &DrainLog,
        copy: Option<(String, String)>,
    ) -> Result<()> {
        let saved = Saved {
            version: VERSION,
            drains: drains.clone(),
            drain_log: log.clone(),
            copy,
        };
        let write = || {
            let folder = self.0.parent().unwrap_or(Path::new("."));
            fs::create_dir_all(folder)?;
            let draft = self.0.with_extension("new");
            let mut file = File::create(&draft)?;
            file.write_all(&serde_json::to_vec(&saved)?)?;
            file.sync_all()?;
            fs::rename(draft, &self.0)?;
            File::open(folder)?.sync_all()
        };
        write().with_context(|| format!("cannot write {} (see --state-dir)", self.0.display()))
    }
}

fn default_folder() -> PathBuf {
    let folder = |name| var_os(name).filter(|value| !value.is_empty());
    let of_user = || {
        let home = folder("HOME").filter(|_| !nix::unistd::geteuid().is_root());
        let state = folder("XDG_STATE_HOME").map(PathBuf::from);
        state.or_else(|| Some(Path::new(&home?).join(".local/state")))
    };
    folder("STATE_DIRECTORY").map_or_else(
        || of_user().unwrap_or("/var/lib".into()).join("hashroute"),
        PathBuf::from,
    )
}
