//! An allocator that lets a test count allocations.

use std::alloc::{GlobalAlloc, Layout, System};

/// The system's allocator, which calls a function before each allocation. That must not allocate.
pub struct WatchedAllocator(pub fn());

// SAFETY: every call goes on to the system's allocator unchanged.
unsafe impl GlobalAlloc for WatchedAllocator {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        self.0();
        // SAFETY: the caller keeps the same contract.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: the pointer came from `alloc` above.
        unsafe { System.dealloc(pointer, layout) }
    }
}
