//! A process that runs for the length of a test.

use std::fs::{self, File};
use std::process::{Child, Command, ExitStatus, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tempfile::TempDir;

use crate::wait_for;

/// A child process whose output is kept. Dropping it kills it, and shows its log if the test failed.
pub struct Daemon {
    child: Child,
    folder: TempDir,
}

impl Daemon {
    /// Starts `command`. Its saved state goes in a folder of its own, unless it has `--state-dir`.
    pub fn spawn(command: &mut Command) -> Self {
        let folder = TempDir::new().expect("a temporary folder");
        let log = File::create(folder.path().join("log")).expect("a log file");
        let child = command
            .env("STATE_DIRECTORY", folder.path())
            .stdin(Stdio::null())
            .stdout(log.try_clone().expect("a second descriptor"))
            .stderr(log)
            .spawn()
            .unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
        Self { child, folder }
    }

    /// Starts a hashroute command, and waits until it logs that it is ready.
    pub fn start(command: &mut Command) -> Self {
        let mut daemon = Self::spawn(command);
        wait_for("the process to be ready", || {
            let ended = daemon.child.try_wait().expect("it is our child");
            let log = daemon.log();
            let is_ready = log.contains("INFO  ready") || log.contains(r#""message":"ready""#);
            assert!(is_ready || ended.is_none(), "{command:?} ended early");
            is_ready.then_some(())
        });
        daemon
    }

    /// Its process id.
    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// Its resident memory that no file backs.
    pub fn anonymous_bytes(&self) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.id())).expect("it runs");
        let line = status
            .lines()
            .find_map(|line| line.strip_prefix("RssAnon:"));
        let kibibytes =
            line.and_then(|line| line.trim_end_matches("kB").trim().parse::<u64>().ok());
        kibibytes.expect("the kernel reports it") << 10
    }

    /// All that it has written so far.
    pub fn log(&self) -> String {
        let bytes = fs::read(self.folder.path().join("log")).unwrap_or_default();
        String::from_utf8_lossy(&bytes).into_owned()
    }

    /// Waits for a line of the log that contains `text`, and gives the first.
    pub fn wait_for_log(&self, text: &str) -> String {
        wait_for(&format!("{text:?} in the log"), || {
            let log = self.log();
            log.lines()
                .find(|line| line.contains(text))
                .map(str::to_owned)
        })
    }

    /// Sends it a signal. It must not have been waited for.
    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.id() as i32), signal).expect("it is our child");
    }

    /// Whether it has not ended.
    pub fn is_running(&mut self) -> bool {
        self.child.try_wait().expect("it is our child").is_none()
    }

    /// Waits for it to end.
    pub fn wait(&mut self) -> ExitStatus {
        wait_for("the process to end", || {
            self.child.try_wait().expect("it is our child")
        })
    }

    /// Sends SIGTERM, and waits for it to end.
    pub fn stop(&mut self) -> ExitStatus {
        if self.is_running() {
            self.signal(Signal::SIGTERM);
        }
        self.wait()
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            eprintln!("--- the log of process {} ---\n{}", self.id(), self.log());
        }
    }
}
