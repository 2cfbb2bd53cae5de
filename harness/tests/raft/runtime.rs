//! tokio as turmoil runs it, with openraft's election timeouts drawn from the seed.

use std::cell::RefCell;
use std::time::Duration;

use openraft::{AsyncRuntime, TokioInstant, TokioRuntime};
use rand::rngs::StdRng;
use rand::{RngCore, SeedableRng};
use stormkeel_stores::raft::{SnapshotStream, kv};

openraft::declare_raft_types!(
    pub Types:
        D = kv::Command,
        R = kv::Response,
        SnapshotData = SnapshotStream,
        AsyncRuntime = Seeded,
);

thread_local! {
    static RANDOM: RefCell<StdRng> = RefCell::new(StdRng::seed_from_u64(0));
}

/// For the simulation that this thread runs next.
pub fn set_seed(seed: u64) {
    RANDOM.set(StdRng::seed_from_u64(seed));
}

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Seeded;

impl AsyncRuntime for Seeded {
    type JoinError = tokio::task::JoinError;
    type JoinHandle<T: Send + 'static> = tokio::task::JoinHandle<T>;
    type Sleep = tokio::time::Sleep;
    type Instant = TokioInstant;
    type TimeoutError = tokio::time::error::Elapsed;
    type Timeout<R, T: Future<Output = R> + Send> = tokio::time::Timeout<T>;
    type ThreadLocalRng = StdRng;
    type OneshotSender<T: Send> = <TokioRuntime as AsyncRuntime>::OneshotSender<T>;
    type OneshotReceiver<T: Send> = tokio::sync::oneshot::Receiver<T>;
    type OneshotReceiverError = tokio::sync::oneshot::error::RecvError;

    fn thread_rng() -> StdRng {
        StdRng::seed_from_u64(RANDOM.with_borrow_mut(RngCore::next_u64))
    }

    fn spawn<T: Future<Output: Send + 'static> + Send + 'static>(
        future: T,
    ) -> Self::JoinHandle<T::Output> {
        tokio::spawn(future)
    }

    fn sleep(duration: Duration) -> Self::Sleep {
        tokio::time::sleep(duration)
    }

    fn sleep_until(deadline: TokioInstant) -> Self::Sleep {
        tokio::time::sleep_until(deadline)
    }

    fn timeout<R, F: Future<Output = R> + Send>(limit: Duration, future: F) -> Self::Timeout<R, F> {
        tokio::time::timeout(limit, future)
    }

    fn timeout_at<R, F: Future<Output = R> + Send>(
        deadline: TokioInstant,
        future: F,
    ) -> Self::Timeout<R, F> {
        tokio::time::timeout_at(deadline, future)
    }

    fn is_panic(error: &Self::JoinError) -> bool {
        error.is_panic()
    }

    fn oneshot<T: Send>() -> (Self::OneshotSender<T>, Self::OneshotReceiver<T>) {
        TokioRuntime::oneshot()
    }
}
