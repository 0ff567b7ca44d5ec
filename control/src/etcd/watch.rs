//! Waits for the cluster to change.
//!
//! A watch brings news at once, but its silence proves nothing: the server may be hung, or cut off
//! from its quorum. So a heartbeat runs beside it, a linearizable read, which only a server with a
//! quorum can answer.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use serde_json::{Value, json};

use super::{Contents, Etcd};

const HEARTBEAT: Duration = Duration::from_secs(1);

impl Etcd {
    /// Blocks until etcd may hold something other than `known`, or for about `patience`. Fails if
    /// no server answers.
    pub(crate) fn wait_for_change(&self, known: &Contents, patience: Duration) -> Result<()> {
        let (watched, Some(session)) = self.0.preferred() else {
            // A call has just failed, and the next one opens a session.
            thread::sleep(HEARTBEAT);
            return Ok(());
        };
        let request = json!({ "create_request": {
            "key": self.key(""),
            "range_end": self.key("/drains\0"),
            "start_revision": known.as_of + 1,
        }});
        let (start, (sender, ended)) = (Instant::now(), mpsc::channel());
        let watch = move || drop(sender.send(session.stream("watch", &request, patience, is_news)));
        thread::Builder::new()
            .name("etcd-watch".to_owned())
            .spawn(watch)?;
        loop {
            match ended.recv_timeout(HEARTBEAT) {
                Ok(Err(error)) => {
                    // The next read tells whether etcd is lost. A watch that always fails must not spin.
                    tracing::debug!(cause = %format!("{error:#}"), "the watch on etcd ended");
                    thread::sleep(HEARTBEAT.saturating_sub(start.elapsed()));
                    return Ok(());
                }
                Err(RecvTimeoutError::Timeout)
                    if self.is_still_at(known)? && self.0.preferred().0 == watched => {}
                _ => return Ok(()),
            }
        }
    }

    fn is_still_at(&self, known: &Contents) -> Result<bool> {
        let revisions = json!({ "success": self.get_both(true) });
        let now = self.contents(&self.0.call("kv/txn", revisions)?);
        Ok(now.as_of >= known.as_of
            && now.document.revision == known.document.revision
            && now.drains.revision == known.drains.revision)
    }
}

fn is_news(message: &Value) -> Result<bool> {
    if let Some(cause) = message["cancel_reason"].as_str() {
        bail!("the watch was refused: {cause}");
    }
    // It is cancelled if the history that it asks for has been compacted.
    Ok(message["canceled"] == true || message["events"].is_array())
}
