//! The loops that notice a new cluster file. Each has a thread to itself.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::Duration;

use anyhow::Result;
use cluster::Config;

use crate::Etcd;
use crate::etcd::Contents;
use crate::reload::Request;
use crate::revision::Revision;
use crate::running::RunningMember;

/// Polling, unlike inotify, sees swapped symbolic links and network file systems too.
const POLL_INTERVAL: Duration = Duration::from_millis(250);
const FIRST_RETRY: Duration = Duration::from_millis(100);
const LAST_RETRY: Duration = Duration::from_secs(2);
/// How often everything is read from etcd and the member's report checked, with no sign of a change.
const RESYNC_INTERVAL: Duration = Duration::from_mins(1);

/// Differs whenever the file at a path may differ.
#[derive(Clone, Copy, PartialEq, Eq)]
struct FileVersion(Option<(u64, u64, i64, i64)>);

impl FileVersion {
    fn of(path: &Path) -> Self {
        let file = path.metadata().ok();
        Self(file.map(|file| (file.ino(), file.len(), file.ctime(), file.ctime_nsec())))
    }
}

type Load = dyn Fn(&Path) -> Result<Config> + Send;

/// A cluster file or a rules file, and how to make a member's settings of it.
pub(crate) struct FollowedFile {
    path: PathBuf,
    read: FileVersion,
    load: Box<Load>,
}

impl FollowedFile {
    /// Call this before the file is first read, so that no change goes unseen.
    pub(crate) fn new(
        path: PathBuf,
        load: impl Fn(&Path) -> Result<Config> + Send + 'static,
    ) -> Self {
        Self {
            read: FileVersion::of(&path),
            load: Box::new(load),
            path,
        }
    }
}

/// Reloads at each hang-up, and when the file differs from the one that was read and has come to rest:
/// the first half of a file that is still being written may well be valid.
pub(crate) fn file(
    running: &RunningMember,
    FollowedFile {
        path,
        mut read,
        load,
    }: FollowedFile,
    hangups: &Receiver<Request>,
) {
    let mut previous = read;
    loop {
        let request = match hangups.recv_timeout(POLL_INTERVAL) {
            Err(RecvTimeoutError::Disconnected) => return,
            hangup => hangup.ok(),
        };
        let version = FileVersion::of(&path);
        if request.is_some() || (version != read && version == previous) {
            read = version;
            // A refusal is logged and shown in the status.
            let outcome = running
                .reload(|now| Revision::of_config(Arc::new(load(&path)?), now.drains.clone()));
            request.unwrap_or_default().answer(outcome);
        }
        previous = version;
    }
}

/// Applies each revision, and says in etcd how that went. Never returns.
pub(crate) fn etcd(running: &RunningMember, etcd: &Etcd) {
    if let Err(error) = running.save(None) {
        tracing::warn!(cause = %format!("{error:#}"), "a restart will need etcd");
    }
    let (mut answer, mut pause) = (None, FIRST_RETRY);
    loop {
        let Err(error) = etcd_round(running, etcd, &mut answer) else {
            pause = FIRST_RETRY;
            continue;
        };
        let cause = format!("{error:#}");
        let known = running
            .source_status
            .lock()
            .etcd_error
            .replace(cause.clone());
        if known.is_none() {
            tracing::warn!(%cause, "lost etcd; serving on the last good copy");
        }
        std::thread::sleep(pause);
        pause = LAST_RETRY.min(pause * 2);
    }
}

/// Rereads the token, and tries a refused revision again, at each hang-up.
pub(crate) fn etcd_hangups(running: &RunningMember, etcd: &Etcd, hangups: &Receiver<Request>) {
    for request in hangups {
        let mut read = None;
        let outcome = running.reload(|now| {
            read = etcd.read().ok();
            read.as_ref().map_or(Ok(now.clone()), Contents::revision)
        });
        let answer = read.map(|contents| Answer::new(contents, &outcome));
        request.answer(outcome);
        if let Some(mut answer) = answer {
            answer.report(running, etcd);
        }
    }
}

/// Leaves `last` empty if it fails, so that a refused revision is tried again when etcd returns.
fn etcd_round(running: &RunningMember, etcd: &Etcd, last: &mut Option<Answer>) -> Result<()> {
    let previous = last.take();
    let contents = etcd.read()?;
    if running.source_status.lock().etcd_error.take().is_some() {
        tracing::info!("etcd answers again");
    }
    let mut answer = match previous {
        Some(answer) if answer.contents.is_same_as(&contents) => Answer { contents, ..answer },
        _ => {
            let outcome = running.reload(|_| contents.revision());
            Answer::new(contents, &outcome)
        }
    };
    let is_current = answer.report(running, etcd);
    let patience = match answer.failed_reports {
        0 => RESYNC_INTERVAL,
        failures => RESYNC_INTERVAL.min(LAST_RETRY.saturating_mul(failures)),
    };
    if is_current {
        etcd.wait_for_change(&answer.contents, patience)?;
    }
    *last = Some(answer);
    Ok(())
}

/// What a member made of what it read from etcd.
struct Answer {
    contents: Contents,
    refusal: Option<String>,
    failed_reports: u32,
}

impl Answer {
    fn new(contents: Contents, outcome: &Result<()>) -> Self {
        Self {
            contents,
            refusal: outcome.as_ref().err().map(|error| format!("{error:#}")),
            failed_reports: 0,
        }
    }

    /// Only warns if it cannot, since a member that may only read still follows. Gives false if etcd
    /// turns out to hold something else by now.
    fn report(&mut self, running: &RunningMember, etcd: &Etcd) -> bool {
        let in_force = running.in_force().revision;
        // A hang-up may have put it in force since.
        let is_in_force = || self.contents.revision().is_ok_and(|read| read == in_force);
        let refusal = self.refusal.as_deref().filter(|_| !is_in_force());
        let refusal = refusal.map(|cause| (in_force.id.parse().unwrap_or(0), cause));
        match etcd.acknowledge(&running.identity.name, &self.contents, refusal) {
            Ok(is_current) => {
                self.failed_reports = 0;
                is_current
            }
            Err(error) => {
                if self.failed_reports == 0 {
                    tracing::warn!(cause = %format!("{error:#}"), "cannot report this revision to etcd");
                }
                self.failed_reports += 1;
                true
            }
        }
    }
}
