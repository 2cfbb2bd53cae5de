//! A value that any thread may hold and only one may touch.
//!
//! The `Env` traits are `Send + Sync`, but coroutines are neither, and a lock at every yield would
//! cost more than the yield. So each access checks the thread instead.

use std::cell::Cell;
use std::mem::ManuallyDrop;
use std::sync::atomic::{AtomicU64, Ordering};

thread_local! {
    /// Zero until the thread confines a value, then a number that no other thread ever has.
    static THREAD: Cell<u64> = const { Cell::new(0) };
}

pub(super) struct Confined<T> {
    owner: u64,
    value: ManuallyDrop<T>,
}

// SAFETY: the value is reached, and dropped, only on the thread that made it.
unsafe impl<T> Send for Confined<T> {}
// SAFETY: as above.
unsafe impl<T> Sync for Confined<T> {}

impl<T> Confined<T> {
    pub(super) fn new(value: T) -> Confined<T> {
        static NEXT: AtomicU64 = AtomicU64::new(1);
        if THREAD.get() == 0 {
            THREAD.set(NEXT.fetch_add(1, Ordering::Relaxed));
        }
        Confined {
            owner: THREAD.get(),
            value: ManuallyDrop::new(value),
        }
    }

    #[inline(always)]
    pub(super) fn try_get(&self) -> Option<&T> {
        (self.owner == THREAD.get()).then_some(&*self.value)
    }

    #[inline(always)]
    pub(super) fn get(&self) -> &T {
        match self.try_get() {
            Some(value) => value,
            None => panic!("a simulated machine can be used only on the thread that made it"),
        }
    }
}

impl<T> Drop for Confined<T> {
    fn drop(&mut self) {
        if self.try_get().is_some() {
            // SAFETY: this is the owning thread, and the value is not used again.
            unsafe { ManuallyDrop::drop(&mut self.value) }
        }
    }
}
