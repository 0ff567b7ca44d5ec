//! A growing array in a mapping of its own.
//!
//! Unlike a `Vec`, it grows without copying, takes no memory for spare capacity, and once large is
//! in huge pages, which makes a random access much cheaper.

use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};

use memmap2::{Advice, MmapMut, RemapOptions};

const FIRST_BYTES: usize = 64 << 10;
const HUGE_FROM_BYTES: usize = 4 << 20;

pub(super) struct Slab<T> {
    map: MmapMut,
    len: usize,
    items: PhantomData<T>,
}

impl<T: Copy> Slab<T> {
    pub(super) fn filled(len: usize, item: T) -> Self {
        let bytes = (len * size_of::<T>()).next_power_of_two().max(FIRST_BYTES);
        let mut slab = Self {
            map: MmapMut::map_anon(bytes).expect("out of memory"),
            len: 0,
            items: PhantomData,
        };
        slab.advise();
        (0..len).for_each(|_| slab.push(item));
        slab
    }

    pub(super) fn push(&mut self, item: T) {
        if (self.len + 1) * size_of::<T>() > self.map.len() {
            // SAFETY: the mapping is anonymous, and `&mut self` shows that nothing points into it.
            unsafe {
                self.map
                    .remap(self.map.len() * 2, RemapOptions::new().may_move(true))
            }
            .expect("out of memory");
            self.advise();
        }
        // SAFETY: the mapping is page-aligned and has room for this item.
        unsafe { self.map.as_mut_ptr().cast::<T>().add(self.len).write(item) };
        self.len += 1;
    }

    fn advise(&self) {
        if self.map.len() >= HUGE_FROM_BYTES {
            let _ = self.map.advise(Advice::HugePage);
        }
    }
}

impl<T> Deref for Slab<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        // SAFETY: `push` has written `len` items.
        unsafe { std::slice::from_raw_parts(self.map.as_ptr().cast(), self.len) }
    }
}

impl<T> DerefMut for Slab<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        // SAFETY: `push` has written `len` items.
        unsafe { std::slice::from_raw_parts_mut(self.map.as_mut_ptr().cast(), self.len) }
    }
}
