//! The locks and atomics of the memtable. In tests built with `--cfg loom` they are loom's.

#[cfg(not(all(test, loom)))]
pub(super) use {
    crate::env::{Mutex, RwLock},
    std::sync::OnceLock,
    std::sync::atomic::{AtomicBool, AtomicU64},
};

#[cfg(all(test, loom))]
pub(super) use {
    loom::sync::atomic::{AtomicBool, AtomicU64},
    modelled::{Mutex, OnceLock, RwLock},
};

/// Loom's types, with the signatures that the memtable calls.
#[cfg(all(test, loom))]
mod modelled {
    use std::sync::atomic::Ordering::{Acquire, Release};

    use loom::sync::{self, MutexGuard, RwLockReadGuard, RwLockWriteGuard};

    use crate::env::Env;

    pub(crate) struct Mutex<T>(sync::Mutex<T>);

    impl<T> Mutex<T> {
        pub(crate) fn new(_: &Env, _: &str, value: T) -> Mutex<T> {
            Mutex(sync::Mutex::new(value))
        }

        pub(crate) fn lock(&self) -> MutexGuard<'_, T> {
            self.0.lock().unwrap()
        }
    }

    pub(crate) struct RwLock<T>(sync::RwLock<T>);

    impl<T> RwLock<T> {
        pub(crate) fn new(_: &Env, _: &str, value: T) -> RwLock<T> {
            RwLock(sync::RwLock::new(value))
        }

        pub(crate) fn read(&self) -> RwLockReadGuard<'_, T> {
            self.0.read().unwrap()
        }

        pub(crate) fn write(&self) -> RwLockWriteGuard<'_, T> {
            self.0.write().unwrap()
        }
    }

    /// Loom has no `OnceLock`. This one gives the ordering that the standard one promises, for
    /// a single writer.
    pub(crate) struct OnceLock<T> {
        value: std::sync::OnceLock<T>,
        is_set: super::AtomicBool,
    }

    impl<T> OnceLock<T> {
        pub(crate) fn new() -> OnceLock<T> {
            OnceLock {
                value: std::sync::OnceLock::new(),
                is_set: super::AtomicBool::new(false),
            }
        }

        pub(crate) fn get(&self) -> Option<&T> {
            self.is_set.load(Acquire).then(|| self.value.get().unwrap())
        }

        pub(crate) fn get_or_init(&self, make: impl FnOnce() -> T) -> &T {
            let value = self.value.get_or_init(make);
            self.is_set.store(true, Release);
            value
        }
    }
}
