//! Runs users' callbacks on tasks that do nothing else.
//!
//! Invariant: these tasks hold no lock during a call, and nothing in the kernel waits for them, not
//! even a close. So a callback may panic, block, commit, close the database or drop its last handle.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use super::unwinding;
use crate::env::{Condvar, Env, Mutex, MutexGuard};

/// How long a call may hold up those behind it, if there can be another task to make them.
const PATIENCE: Duration = Duration::from_millis(10);

/// It is called once. It is dropped apart from that, so that its drop is never part of a panic.
pub(crate) type Callback = Box<dyn FnMut() + Send>;

pub(crate) struct Callbacks {
    env: Env,
    name: &'static str,
    most_tasks: usize,
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    waiting: VecDeque<Callback>,
    tasks: usize,
    /// The tasks that are in a call.
    busy: usize,
    calls_begun: u64,
    /// While the latest call is under way, the time from which the next need not wait for it.
    overdue_at: Option<Duration>,
    closed: bool,
}

impl Callbacks {
    /// Calls begin in the order in which they were posted. With `most_tasks` of one, each also ends
    /// before the next begins. No task starts until it is needed, and each is called `name`.
    pub(crate) fn new(env: &Env, name: &'static str, most_tasks: usize) -> Arc<Callbacks> {
        Arc::new(Callbacks {
            env: env.clone(),
            name,
            most_tasks,
            state: Mutex::new(env, "callbacks", State::default()),
            changed: Condvar::new(env, "a callback"),
        })
    }

    /// Sees to it that there is a task, from now until the close.
    pub(crate) fn start(self: &Arc<Self>) -> io::Result<()> {
        let mut state = self.state.lock();
        match state.tasks {
            0 => self.spawn(&mut state),
            _ => Ok(()),
        }
    }

    /// Has `calls` made soon. It runs none of their code, so the caller may hold any lock.
    ///
    /// If there is no task and none can be started, they wait for the next post.
    pub(crate) fn post(self: &Arc<Self>, calls: impl IntoIterator<Item = Callback>) {
        let mut state = self.state.lock();
        let was_empty = state.waiting.is_empty();
        state.waiting.extend(calls);
        if state.tasks == 0 {
            let _ = self.spawn(&mut state);
        }
        drop(state);
        if was_empty {
            self.changed.notify_all();
        }
    }

    /// Has the tasks end once no call waits. It does not wait for that.
    pub(crate) fn close(&self) {
        self.state.lock().closed = true;
        self.changed.notify_all();
    }

    fn spawn(self: &Arc<Self>, state: &mut State) -> io::Result<()> {
        let callbacks = self.clone();
        drop(self.env.spawn(self.name, move || callbacks.serve())?);
        state.tasks += 1;
        Ok(())
    }

    fn serve(self: &Arc<Self>) {
        let mut state = self.state.lock();
        loop {
            if state.waiting.is_empty() {
                // One task stays for the next call, and one in case that call blocks.
                if state.closed || state.tasks - state.busy > 2 {
                    state.tasks -= 1;
                    return;
                }
                state = self.changed.wait(state);
            } else if let Some(due) = state.overdue_at.filter(|&due| self.env.now() < due) {
                state = self.changed.wait_until(state, Some(due));
            } else {
                state = self.call_next(state);
            }
        }
    }

    fn call_next<'a>(
        self: &'a Arc<Self>,
        mut state: MutexGuard<'a, State>,
    ) -> MutexGuard<'a, State> {
        let mut call = state.waiting.pop_front().expect("a call waits");
        state.busy += 1;
        state.calls_begun += 1;
        state.overdue_at = Some(self.env.now() + PATIENCE);
        let number = state.calls_begun;
        if state.busy == state.tasks && state.tasks < self.most_tasks {
            // Without a spare task, the later calls only wait longer.
            let _ = self.spawn(&mut state);
        }
        drop(state);

        unwinding::contain(&mut call);
        unwinding::contain(move || drop(call));

        let mut state = self.state.lock();
        state.busy -= 1;
        if state.calls_begun == number {
            state.overdue_at = None;
        }
        state
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::db::signal::Signal;

    #[test]
    fn one_task_makes_the_calls_in_order_through_panics_and_a_close() {
        let env = Env::memory();
        let callbacks = Callbacks::new(&env, "test", 1);
        let made = Arc::new(Mutex::new(&env, "made", Vec::new()));
        let ended = Signal::new(&env, "ended");
        for number in 0..6 {
            let (env, made, ended) = (env.clone(), made.clone(), ended.clone());
            callbacks.post([Box::new(move || {
                if number == 0 {
                    env.sleep(3 * PATIENCE);
                }
                made.lock().push(number);
                ended.raise();
                assert_ne!(number, 1, "on purpose");
            }) as Callback]);
            if number == 3 {
                callbacks.close();
            }
        }
        (0..6).for_each(|seen| ended.wait(seen, None));
        assert_eq!(*made.lock(), [0, 1, 2, 3, 4, 5]);
    }
}
