//! Survives a store's file being truncated or unreadable while it is mapped.
//!
//! The handler puts zeros in place of the page, so the entry there fails its checksum.

use std::ffi::{c_int, c_void};
use std::io;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, sigaction};

const MAX_STORES: usize = 256;

struct Range {
    start: AtomicUsize,
    len: AtomicUsize,
    patched: AtomicBool,
}

static RANGES: [Range; MAX_STORES] = [const {
    Range {
        start: AtomicUsize::new(0),
        len: AtomicUsize::new(0),
        patched: AtomicBool::new(false),
    }
}; MAX_STORES];
static PREVIOUS: OnceLock<nix::Result<SigAction>> = OnceLock::new();

pub(super) fn page_len() -> usize {
    // SAFETY: sysconf only reads a value that is set before the program starts.
    unsafe { libc::sysconf(libc::_SC_PAGESIZE) as usize }
}

/// Has the handler cover a mapping for as long as this lives.
pub(super) struct Registration(&'static Range);

impl Registration {
    pub(super) fn new(start: *const u8, len: usize) -> io::Result<Self> {
        let flags = SaFlags::SA_SIGINFO | SaFlags::SA_ONSTACK;
        let action = SigAction::new(SigHandler::SigAction(on_sigbus), flags, SigSet::empty());
        // SAFETY: the handler uses only atomics and plain system calls.
        (*PREVIOUS.get_or_init(|| unsafe { sigaction(Signal::SIGBUS, &action) }))?;
        let range = RANGES
            .iter()
            .find(|range| {
                range
                    .start
                    .compare_exchange(0, start.addr(), SeqCst, SeqCst)
                    .is_ok()
            })
            .ok_or_else(|| io::Error::other(format!("a process may open {MAX_STORES} stores")))?;
        range.patched.store(false, SeqCst);
        range.len.store(len, SeqCst);
        Ok(Self(range))
    }

    /// Whether any page was replaced since the last call.
    pub(super) fn take_patched(&self) -> bool {
        self.0.patched.swap(false, SeqCst)
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        self.0.len.store(0, SeqCst);
        self.0.start.store(0, SeqCst);
    }
}

extern "C" fn on_sigbus(_: c_int, info: *mut libc::siginfo_t, _: *mut c_void) {
    // SAFETY: the kernel passes a valid siginfo to a handler installed with SA_SIGINFO.
    let address = unsafe { (*info).si_addr() };
    let ours = RANGES.iter().find(|range| {
        address.addr().wrapping_sub(range.start.load(SeqCst)) < range.len.load(SeqCst)
    });
    if let Some(range) = ours {
        let page = address.map_addr(|address| address & !(page_len() - 1));
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_FIXED;
        // SAFETY: the page is inside a store's read-only mapping, which is unmapped as a whole.
        if unsafe { libc::mmap(page, page_len(), libc::PROT_READ, flags, -1, 0) }
            != libc::MAP_FAILED
        {
            range.patched.store(true, SeqCst);
            return;
        }
    }
    // The fault happens again on return, and goes to whoever had the signal before.
    if let Some(Ok(previous)) = PREVIOUS.get() {
        // SAFETY: this restores an action that was installed earlier.
        let _ = unsafe { sigaction(Signal::SIGBUS, previous) };
    }
}
