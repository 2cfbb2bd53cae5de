//! Keeps the panics of tasks off standard error, and remembers where they happened.
//! Panics elsewhere go to the hook that was there before.

use std::any::Any;
use std::cell::Cell;
use std::collections::BTreeSet;
use std::sync::{Mutex, Once, PoisonError};
use std::{panic, thread};

thread_local! {
    static CAPTURING: Cell<bool> = const { Cell::new(false) };
    static LOCATION: Cell<Option<String>> = const { Cell::new(None) };
}

/// Captures this thread's panics until dropped.
pub(super) struct Capture {
    outer: bool,
}

impl Capture {
    pub(super) fn start() -> Capture {
        static HOOK: Once = Once::new();
        // A panicking thread may not change the hook.
        if !thread::panicking() {
            HOOK.call_once(install_hook);
        }
        Capture {
            outer: CAPTURING.replace(true),
        }
    }
}

impl Drop for Capture {
    fn drop(&mut self) {
        CAPTURING.set(self.outer);
    }
}

fn install_hook() {
    let earlier = panic::take_hook();
    // Whoever asks for backtraces wants to see the panic where it happens.
    let loud = std::env::var_os("RUST_BACKTRACE").is_some_and(|value| value != "0");
    // Many seeds, and the shrinking of each, repeat one panic hundreds of times.
    let shown = Mutex::new(BTreeSet::new());
    panic::set_hook(Box::new(move |info| {
        if !CAPTURING.get() {
            return earlier(info);
        }
        let location = info.location().map(ToString::to_string);
        LOCATION.set(location.clone());
        let is_new = || {
            shown
                .lock()
                .unwrap_or_else(PoisonError::into_inner)
                .insert(location)
        };
        if loud && is_new() {
            earlier(info);
        }
    }));
}

/// Where the latest panic happened.
pub(super) fn take_location() -> Option<String> {
    LOCATION.take()
}

pub(super) fn message(payload: &(dyn Any + Send)) -> String {
    let text = payload.downcast_ref::<&str>().copied();
    text.or_else(|| payload.downcast_ref::<String>().map(String::as_str))
        .unwrap_or("a panic with no message")
        .to_owned()
}
