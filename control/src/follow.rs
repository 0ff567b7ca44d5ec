//! The loops that notice a new cluster file. Each has a thread to itself.

use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::Duration;

use anyhow::Result;

use crate::Etcd;
use crate::etcd::Acknowledgement;
use crate::reload::Request;
use crate::revision::Revision;
use crate::running::RunningMember;

/// Polling, unlike inotify, sees swapped symbolic links and network file systems too.
const POLL_INTERVAL: Duration = Duration::from_millis(250);
const FIRST_RETRY: Duration = Duration::from_millis(100);
const LAST_RETRY: Duration = Duration::from_secs(2);

/// Differs whenever the file at a path may differ.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct FileVersion(Option<(u64, u64, i64, i64)>);

impl FileVersion {
    pub(crate) fn of(path: &Path) -> Self {
        let file = path.metadata().ok();
        Self(file.map(|file| (file.ino(), file.len(), file.ctime(), file.ctime_nsec())))
    }
}

/// Reloads at each hang-up, and when the file differs from the one `read` and has come to rest:
/// the first half of a file that is still being written may well be valid.
pub(crate) fn file(
    running: &RunningMember,
    path: &Path,
    mut read: FileVersion,
    hangups: &Receiver<Request>,
) {
    let mut previous = read;
    loop {
        let request = match hangups.recv_timeout(POLL_INTERVAL) {
            Err(RecvTimeoutError::Disconnected) => return,
            hangup => hangup.ok(),
        };
        let version = FileVersion::of(path);
        if request.is_some() || (version != read && version == previous) {
            read = version;
            // A refusal is logged and shown in the status.
            let outcome = running.reload(|now| Revision::of_file(path, now.drains.clone()));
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
    let (mut reported, mut pause) = (None, FIRST_RETRY);
    loop {
        let Err(error) = etcd_round(running, etcd, &mut reported) else {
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
        reported = None;
        std::thread::sleep(pause);
        pause = LAST_RETRY.min(pause * 2);
    }
}

/// Rereads the token, and tries a refused revision again, at each hang-up.
pub(crate) fn etcd_hangups(running: &RunningMember, etcd: &Etcd, hangups: &Receiver<Request>) {
    for request in hangups {
        request.answer(
            running.reload(|now| etcd.read().map_or(Ok(now.clone()), |read| read.revision())),
        );
    }
}

fn etcd_round(running: &RunningMember, etcd: &Etcd, reported: &mut Option<u64>) -> Result<()> {
    let contents = etcd.read()?;
    if running.source_status.lock().etcd_error.take().is_some() {
        tracing::info!("etcd answers again");
    }
    let number = contents.number();
    if reported.replace(number) != Some(number) {
        let refusal = running.reload(|_| contents.revision()).err();
        let ack = Acknowledgement {
            revision: running.in_force().revision.id.parse()?,
            refused: refusal.map(|error| (number, format!("{error:#}"))),
        };
        // A member that may only read still follows.
        if let Err(error) = etcd.report(&running.identity.name, &ack) {
            tracing::warn!(cause = %format!("{error:#}"), "cannot report this revision to etcd");
        }
    }
    etcd.wait_for_change(contents.as_of)
}
