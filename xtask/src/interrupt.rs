//! Turns Ctrl-C into an error, so that a task cleans up on its way out.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use anyhow::{Result, ensure};
use nix::sys::signal::{SigHandler, Signal, signal};

static INTERRUPTED: AtomicBool = AtomicBool::new(false);

/// From now on, SIGINT, SIGTERM and SIGHUP only make [`check`] fail.
pub(crate) fn catch() -> Result<()> {
    extern "C" fn note(_: i32) {
        INTERRUPTED.store(true, Relaxed);
    }
    for which in [Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP] {
        // SAFETY: the handler only stores to an atomic.
        unsafe { signal(which, SigHandler::Handler(note)) }?;
    }
    // The signal ends the lab's processes too, and a wait for one of them then panics.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        if !INTERRUPTED.load(Relaxed) {
            report(panic);
        }
    }));
    Ok(())
}

pub(crate) fn check() -> Result<()> {
    ensure!(!INTERRUPTED.load(Relaxed), "interrupted");
    Ok(())
}
