//! The object that every test moves.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use tempfile::TempDir;
use testkit::succeeds;

pub(crate) const PREFIX: &str = "/made/outside";
/// Every producer cuts it at 8000 bytes, so the last is short.
pub(crate) const SEGMENTS: u64 = 2501;
const BYTES: usize = 20_000_001;

/// Random bytes, which are also the file `sent` in a folder of the test's.
pub(crate) struct Object {
    pub(crate) bytes: Vec<u8>,
    folder: TempDir,
}

impl Object {
    pub(crate) fn new() -> Self {
        let (mut bytes, folder) = (vec![0; BYTES], TempDir::new().unwrap());
        fastrand::Rng::with_seed(1).fill(&mut bytes);
        fs::write(folder.path().join("sent"), &bytes).unwrap();
        Self { bytes, folder }
    }

    pub(crate) fn path(&self, file: &str) -> PathBuf {
        self.folder.path().join(file)
    }

    /// Runs `consumer` with a file to write as its last argument, and compares the bytes.
    #[track_caller]
    pub(crate) fn is_fetched_by(&self, mut consumer: Command) {
        let file = self.path("got");
        // python-ndn's tools print a failure and then exit with 0.
        let printed = succeeds(consumer.arg(&file));
        let got = fs::read(&file).unwrap_or_else(|_| panic!("{consumer:?}: {printed}"));
        assert!(got == self.bytes, "{} other bytes came", got.len());
        fs::remove_file(file).unwrap();
    }
}
