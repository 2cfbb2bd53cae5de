//! The operating system's clock, entropy and threads.

use std::io;
use std::sync::{Arc, LazyLock};
use std::task::{Wake, Waker};
use std::thread::{self, JoinHandle, Thread};
use std::time::{Duration, Instant, SystemTime};

use super::{Clock, Entropy, Join, Tasks};

pub(super) struct OsHost;

impl Clock for OsHost {
    fn now(&self) -> Duration {
        static START: LazyLock<Instant> = LazyLock::new(Instant::now);
        START.elapsed()
    }

    fn wall(&self) -> SystemTime {
        SystemTime::now()
    }
}

impl Entropy for OsHost {
    fn fill(&self, bytes: &mut [u8]) {
        getrandom::fill(bytes).expect("the operating system has a source of entropy");
    }
}

struct Unparker(Thread);

impl Wake for Unparker {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

impl Tasks for OsHost {
    fn spawn(&self, name: &str, body: Box<dyn FnOnce() + Send>) -> io::Result<Box<dyn Join>> {
        let handle = thread::Builder::new().name(name.to_owned()).spawn(body)?;
        Ok(Box::new(handle))
    }

    fn unparker(&self) -> Waker {
        Waker::from(Arc::new(Unparker(thread::current())))
    }

    fn park(&self, _place: &'static str, deadline: Option<Duration>) {
        match deadline {
            Some(deadline) => thread::park_timeout(deadline.saturating_sub(self.now())),
            None => thread::park(),
        }
    }

    fn yield_now(&self, _place: &'static str) {
        thread::yield_now();
    }
}

impl Join for JoinHandle<()> {
    fn join(self: Box<Self>) -> thread::Result<()> {
        JoinHandle::join(*self)
    }
}
