//! Cleanup that must also happen after an early return or a panic.

/// Calls its function when it is dropped. To cancel the call, pass it to [`std::mem::forget`].
#[must_use = "the function runs at once unless the guard is kept"]
pub(crate) struct OnDrop<F: FnMut()>(pub F);

impl<F: FnMut()> Drop for OnDrop<F> {
    fn drop(&mut self) {
        (self.0)();
    }
}

#[cfg(test)]
mod tests {
    use std::panic::{AssertUnwindSafe, catch_unwind};

    use super::*;

    #[test]
    fn it_runs_once_on_return_and_once_on_a_panic() {
        let mut calls = 0;
        drop(OnDrop(|| calls += 1));
        assert_eq!(calls, 1);

        let result = catch_unwind(AssertUnwindSafe(|| {
            let _guard = OnDrop(|| calls += 1);
            panic!("on purpose");
        }));
        assert!(result.is_err());
        assert_eq!(calls, 2);
    }
}
