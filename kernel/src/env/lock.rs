//! Locks that block through the `Env`. They are not poisoned by a panic.

use std::fmt;
use std::ops::{Deref, DerefMut};
use std::sync;

use super::Env;
use super::gate::{Gate, GateGuard, unpoisoned};

/// Like the standard mutex, and a place where the simulator may switch tasks.
///
/// ```
/// use stormkeel::env::{Env, Mutex};
///
/// let total = Mutex::new(&Env::os(), "total", 1);
/// *total.lock() += 1;
/// assert_eq!(*total.lock(), 2);
/// ```
pub struct Mutex<T> {
    inner: sync::Mutex<T>,
    pub(super) gate: Option<Box<Gate>>,
}

/// Holds a [`Mutex`] until dropped.
pub struct MutexGuard<'a, T> {
    pub(super) inner: sync::MutexGuard<'a, T>,
    pub(super) pass: Option<GateGuard<'a>>,
    pub(super) mutex: &'a Mutex<T>,
}

impl<T> Mutex<T> {
    /// A mutex around `value`. The name appears in statistics and in deadlock reports.
    pub fn new(env: &Env, name: &'static str, value: T) -> Mutex<T> {
        Mutex {
            inner: sync::Mutex::new(value),
            gate: Gate::new(env, name),
        }
    }

    /// Waits for the lock.
    #[inline]
    pub fn lock(&self) -> MutexGuard<'_, T> {
        let (inner, pass) = Gate::pass(self.gate.as_deref(), || unpoisoned(self.inner.lock()));
        MutexGuard {
            inner,
            pass,
            mutex: self,
        }
    }

    /// The value, with no locking, since nobody else can reach it.
    pub fn get_mut(&mut self) -> &mut T {
        unpoisoned(self.inner.get_mut())
    }
}

/// Like the standard reader-writer lock. Under a cooperative scheduler readers take turns too,
/// so a reader must not wait for another while it holds the lock.
pub struct RwLock<T> {
    inner: sync::RwLock<T>,
    gate: Option<Box<Gate>>,
}

/// Holds a [`RwLock`] for reading until dropped.
pub struct RwLockReadGuard<'a, T> {
    inner: sync::RwLockReadGuard<'a, T>,
    _pass: Option<GateGuard<'a>>,
}

/// Holds a [`RwLock`] for writing until dropped.
pub struct RwLockWriteGuard<'a, T> {
    inner: sync::RwLockWriteGuard<'a, T>,
    _pass: Option<GateGuard<'a>>,
}

impl<T> RwLock<T> {
    /// A lock around `value`. The name appears in statistics and in deadlock reports.
    pub fn new(env: &Env, name: &'static str, value: T) -> RwLock<T> {
        RwLock {
            inner: sync::RwLock::new(value),
            gate: Gate::new(env, name),
        }
    }

    /// Waits until nobody writes.
    #[inline]
    pub fn read(&self) -> RwLockReadGuard<'_, T> {
        let (inner, _pass) = Gate::pass(self.gate.as_deref(), || unpoisoned(self.inner.read()));
        RwLockReadGuard { inner, _pass }
    }

    /// Waits until nobody reads or writes.
    #[inline]
    pub fn write(&self) -> RwLockWriteGuard<'_, T> {
        let (inner, _pass) = Gate::pass(self.gate.as_deref(), || unpoisoned(self.inner.write()));
        RwLockWriteGuard { inner, _pass }
    }
}

impl<T> Deref for MutexGuard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.inner
    }
}

impl<T> DerefMut for MutexGuard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.inner
    }
}

impl<T> Deref for RwLockReadGuard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.inner
    }
}

impl<T> Deref for RwLockWriteGuard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.inner
    }
}

impl<T> DerefMut for RwLockWriteGuard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.inner
    }
}

/// A lock shows no value, because taking it to look could switch tasks.
macro_rules! debug_locks {
    ($($lock:ident),*) => {$(
        impl<T> fmt::Debug for $lock<T> {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.debug_struct(stringify!($lock)).finish_non_exhaustive()
            }
        }
    )*};
}

macro_rules! debug_guards {
    ($($guard:ident),*) => {$(
        impl<T: fmt::Debug> fmt::Debug for $guard<'_, T> {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                T::fmt(self, f)
            }
        }
    )*};
}

debug_locks!(Mutex, RwLock);
debug_guards!(MutexGuard, RwLockReadGuard, RwLockWriteGuard);
