//! A value that one thread replaces now and then, and that busy threads read.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};

use parking_lot::Mutex;

/// The value.
pub struct Published<T> {
    value: Mutex<Arc<T>>,
    generation: AtomicU64,
}

impl<T> Published<T> {
    /// Starts with this value.
    pub fn new(value: Arc<T>) -> Arc<Self> {
        Arc::new(Self {
            value: Mutex::new(value),
            generation: AtomicU64::new(0),
        })
    }

    /// The newest value. A hot path keeps a [`Latest`].
    pub fn get(&self) -> Arc<T> {
        self.value.lock().clone()
    }

    /// Replaces it.
    pub fn set(&self, value: Arc<T>) {
        *self.value.lock() = value;
        self.generation.fetch_add(1, Release);
    }
}

/// One thread's copy of the newest value, which costs a single load to check.
pub struct Latest<T> {
    source: Arc<Published<T>>,
    generation: u64,
    value: Arc<T>,
}

impl<T> Latest<T> {
    /// Starts with the present value.
    pub fn new(source: Arc<Published<T>>) -> Self {
        let generation = source.generation.load(Acquire);
        Self {
            value: source.get(),
            generation,
            source,
        }
    }

    /// The newest value.
    #[inline]
    pub fn get(&mut self) -> &Arc<T> {
        let generation = self.source.generation.load(Acquire);
        if generation != self.generation {
            (self.generation, self.value) = (generation, self.source.get());
        }
        &self.value
    }
}
