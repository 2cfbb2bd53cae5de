//! Runs a transaction again when it conflicts with another.

use stormkeel::env::Env;
use stormkeel::{Db, Transaction};

/// A store's error, which may wrap one of the kernel's.
pub(crate) trait StoreError {
    /// Whether this is the kernel's [`Conflict`](stormkeel::Error::Conflict).
    fn is_conflict(&self) -> bool;
}

/// Calls `attempt` until it ends in anything but a conflict, and announces `mark` for each retry.
///
/// There is no limit on retries: each conflict means that another writer has committed.
pub(crate) fn on_conflict<T, E: StoreError>(
    env: &Env,
    mark: &'static str,
    mut attempt: impl FnMut() -> Result<T, E>,
) -> Result<T, E> {
    loop {
        match attempt() {
            Err(error) if error.is_conflict() => env.mark(mark),
            result => return result,
        }
    }
}

/// As [`on_conflict`], with a transaction for each attempt, which gets its turn however busy the
/// other writers are.
pub(crate) fn fairly<T, E: StoreError>(
    db: &Db,
    mark: &'static str,
    mut attempt: impl FnMut(Transaction) -> Result<T, E>,
) -> Result<T, E> {
    let mut attempts = db.attempts();
    on_conflict(db.env(), mark, || {
        attempt(attempts.next().expect("attempts do not run out"))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    impl StoreError for &str {
        fn is_conflict(&self) -> bool {
            *self == "conflict"
        }
    }

    #[test]
    fn it_retries_conflicts_and_nothing_else() {
        for last in [Ok(7), Err("closed")] {
            let mut results = [Err("conflict"), Err("conflict"), last, Ok(0)].into_iter();
            let result = on_conflict(&Env::memory(), "retried", || results.next().unwrap());
            assert_eq!(result, last);
            assert_eq!(results.len(), 1);
        }
    }
}
