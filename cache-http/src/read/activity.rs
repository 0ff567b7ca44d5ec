//! The signs of life by which a connection is timed out.

use std::cell::Cell;
use std::os::fd::RawFd;
use std::rc::Rc;

use nix::libc;

/// Less than this may be no more than the answers to HTTP/2's pings.
const MIN_PROGRESS_BYTES: libc::c_int = 512;

/// What a connection is doing. Requests set these, and the table reads them at each tick, so that
/// no request needs a timer of its own.
#[derive(Default)]
pub(super) struct Activity {
    /// Ticks since the last sign of life.
    pub(super) quiet_ticks: Cell<u32>,
    /// Whether it is past the handshake and any head that it has begun.
    pub(super) is_past_head: Cell<bool>,
    /// Responses that are not yet sent whole.
    pub(super) responses: Cell<u32>,
    /// Those of them that wait for upstream, which has timeouts of its own.
    pub(super) waits: Cell<u32>,
    /// HTTP/2 writes in answer to pings, which are no sign that it reads its responses.
    pub(super) ignores_writes: Cell<bool>,
    /// Whether a plain close would pass for the end of a body.
    pub(super) needs_reset: Cell<bool>,
    /// Its socket, for as long as that is open.
    pub(super) socket: Cell<Option<RawFd>>,
    /// The bytes that the client had yet to take when it last showed progress.
    untaken: Cell<libc::c_int>,
}

impl Activity {
    #[inline]
    pub(super) fn touch(&self) {
        self.quiet_ticks.set(0);
    }

    /// Takes it as a sign of life if the client has taken more from the socket. That holds
    /// megabytes, so a slow reader lets no write through for minutes.
    pub(super) fn check_reading(&self) {
        let (Some(socket), mut untaken) = (self.socket.get(), 0) else {
            return;
        };
        // SAFETY: this request writes one `int`, and the pointer is to one.
        let is_known = unsafe { libc::ioctl(socket, libc::TIOCOUTQ, &raw mut untaken) } == 0;
        let has_read = is_known && untaken + MIN_PROGRESS_BYTES <= self.untaken.get();
        if has_read {
            self.touch();
        }
        if has_read || untaken > self.untaken.get() {
            self.untaken.set(untaken);
        }
    }
}

/// Adds one to a count of an [`Activity`] while it lives.
pub(super) struct Mark(Rc<Activity>, fn(&Activity) -> &Cell<u32>);

impl Mark {
    fn new(activity: &Rc<Activity>, count: fn(&Activity) -> &Cell<u32>) -> Self {
        count(activity).update(|count| count + 1);
        activity.touch();
        Self(activity.clone(), count)
    }

    pub(super) fn responding(activity: &Rc<Activity>) -> Self {
        Self::new(activity, |activity| &activity.responses)
    }

    pub(super) fn waiting(activity: &Rc<Activity>) -> Self {
        Self::new(activity, |activity| &activity.waits)
    }
}

impl Drop for Mark {
    fn drop(&mut self) {
        self.1(&self.0).update(|count| count - 1);
        self.0.touch();
    }
}
