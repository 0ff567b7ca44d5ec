//! The system's side: the file, its mapping and the rings.

pub(crate) mod backing;
pub(crate) mod disk;
pub(crate) mod mapping;
mod residency;
pub(crate) mod ring;
mod sigbus;

/// Hints that `item` will soon be read.
pub(crate) fn prefetch<T>(item: &T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 has the instruction, which cannot fault.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(
            std::ptr::from_ref(item).cast(),
        );
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = item;
}
