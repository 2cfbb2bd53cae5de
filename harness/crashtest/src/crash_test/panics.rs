//! Remembers of each panic in a user's code where it happened, and whether its process was alive.
//!
//! Only the panic hook can know either. By the time that a panic is caught, destructors have made
//! file calls, and a crash may have struck one of those.

use std::any::Any;
use std::cell::RefCell;
use std::sync::Once;
use std::{panic, thread};

use stormkeel_sim::Process;

thread_local! {
    /// A thread runs one machine at a time, and a test's machine one process.
    static WATCHED: RefCell<Option<(Process, Vec<Panic>)>> = const { RefCell::new(None) };
}

#[derive(Clone)]
pub(super) struct Panic {
    pub message: String,
    pub location: Option<String>,
    pub was_alive: bool,
}

/// Takes down this thread's panics until it is dropped.
pub(super) struct Watch(());

impl Watch {
    /// It must be called from a task, so that its hook comes before the simulator's, which is silent.
    pub fn start(process: &Process) -> Watch {
        static HOOK: Once = Once::new();
        // A panicking thread may not change the hook.
        if !thread::panicking() {
            HOOK.call_once(install_hook);
        }
        WATCHED.set(Some((process.clone(), Vec::new())));
        Watch(())
    }

    /// The panic that `payload` is from. One without a message goes on: it may be the simulator
    /// unwinding a stuck task.
    pub fn identify(&self, payload: Box<dyn Any + Send>) -> Panic {
        let Some(message) = message(&*payload) else {
            panic::resume_unwind(payload);
        };
        let seen = WATCHED.with_borrow(|watched| {
            let (_, panics) = watched.as_ref()?;
            panics.iter().rfind(|one| one.message == message).cloned()
        });
        seen.unwrap_or(Panic {
            message,
            location: None,
            was_alive: false,
        })
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        WATCHED.take();
    }
}

fn install_hook() {
    let earlier = panic::take_hook();
    panic::set_hook(Box::new(move |info| {
        // A thread that is ending may have lost its locals already, and runs no test.
        let _ = WATCHED.try_with(|watched| {
            if let Some((process, panics)) = &mut *watched.borrow_mut() {
                panics.extend(message(info.payload()).map(|message| Panic {
                    message,
                    location: info.location().map(ToString::to_string),
                    was_alive: !process.has_crashed(),
                }));
            }
        });
        earlier(info);
    }));
}

fn message(payload: &(dyn Any + Send)) -> Option<String> {
    let literal = payload.downcast_ref::<&str>().map(ToString::to_string);
    literal.or_else(|| payload.downcast_ref::<String>().cloned())
}
