//! A lock that goes to its waiters in the order in which they came.

use std::collections::VecDeque;
use std::task::Waker;

use crate::env::{Env, Mutex};

pub(super) struct Turns {
    env: Env,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// The unparkers of the task whose turn it is, and of those behind it.
    line: VecDeque<Waker>,
    ended: u64,
}

/// Passes to the next task on drop.
pub(super) struct Turn<'a>(&'a Turns);

impl Turns {
    pub(super) fn new(env: &Env) -> Turns {
        Turns {
            env: env.clone(),
            state: Mutex::new(env, "turns", State::default()),
        }
    }

    pub(super) fn wait(&self) -> Turn<'_> {
        let tasks = self.env.tasks();
        let mut state = self.state.lock();
        let own = state.ended + state.line.len() as u64;
        state.line.push_back(tasks.unparker());
        while state.ended < own {
            drop(state);
            tasks.park("a transaction's turn", None);
            state = self.state.lock();
        }
        Turn(self)
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        let mut state = self.0.state.lock();
        state.line.pop_front();
        state.ended += 1;
        if let Some(next) = state.line.front() {
            next.wake_by_ref();
        }
    }
}
