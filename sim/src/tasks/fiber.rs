//! Coroutines on pooled stacks, and the way back out of the running one.

use std::cell::{Cell, RefCell};
use std::ptr::NonNull;
use std::rc::Rc;

use corosensei::stack::DefaultStack;
use corosensei::{Coroutine, Yielder};

/// Only the pages that a task touches take memory.
const STACK_BYTES: usize = 1 << 20;
const POOLED_STACKS: usize = 64;

thread_local! {
    static STACKS: RefCell<Vec<DefaultStack>> = const { RefCell::new(Vec::new()) };
}

/// Leads from the running fiber back to whoever resumed it. Empty while no fiber runs.
#[derive(Default)]
pub(super) struct Exit(Cell<Option<NonNull<Yielder<(), ()>>>>);

impl Exit {
    /// Suspends the running fiber until it is resumed.
    pub(super) fn suspend(&self) {
        let yielder = self.0.take().expect("only a task can be suspended");
        // SAFETY: a fiber stores its yielder when it gains control and removes it whenever it
        // loses control, so this one lives on the stack of a fiber that is running now.
        unsafe { yielder.as_ref() }.suspend(());
        self.0.set(Some(yielder));
    }
}

/// Empties the exit when a fiber ends, however it ends.
struct Entered(Rc<Exit>);

impl Drop for Entered {
    fn drop(&mut self) {
        self.0.0.set(None);
    }
}

pub(super) struct Fiber(Coroutine<(), (), (), DefaultStack>);

impl Fiber {
    pub(super) fn new(exit: Rc<Exit>, body: impl FnOnce() + 'static) -> Fiber {
        let stack = STACKS.with_borrow_mut(Vec::pop).unwrap_or_else(|| {
            DefaultStack::new(STACK_BYTES).expect("no memory is left for a task's stack")
        });
        Fiber(Coroutine::with_stack(stack, move |yielder, ()| {
            exit.0.set(Some(NonNull::from(yielder)));
            let _entered = Entered(exit);
            body();
        }))
    }

    /// Runs until the fiber suspends, and returns it, or until it ends.
    pub(super) fn resume(mut self) -> Option<Fiber> {
        if self.0.resume(()).as_yield().is_some() {
            return Some(self);
        }
        let stack = self.0.into_stack();
        STACKS.with_borrow_mut(|stacks| {
            if stacks.len() < POOLED_STACKS {
                stacks.push(stack);
            }
        });
        None
    }
}
