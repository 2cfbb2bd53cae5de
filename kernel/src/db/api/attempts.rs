//! The attempts at one transaction, and what is done between them so that one succeeds.

use std::time::Duration;

use super::{Db, Transaction};

/// So many attempts take their chance, which costs other writers nothing.
const OPTIMISTIC_ATTEMPTS: u32 = 2;

/// A pause may last this much longer than twice the attempt before it.
const PAUSE_MARGIN: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);

/// An attempt that keeps outlasting its pause may be waiting for a writer, and gets no more.
const MOST_LAPSES: u32 = 4;

const LONGEST_BACKOFF_US: u64 = 12_800;

pub(super) struct Attempts<'a> {
    db: &'a Db,
    made: u32,
    lapses: u32,
    /// Of the last attempt.
    began: Duration,
    allowed: Option<Duration>,
}

impl Attempts<'_> {
    pub(super) fn new(db: &Db) -> Attempts<'_> {
        Attempts {
            db,
            made: 0,
            lapses: 0,
            began: Duration::ZERO,
            allowed: None,
        }
    }
}

impl Iterator for Attempts<'_> {
    type Item = Transaction;

    fn next(&mut self) -> Option<Transaction> {
        let env = self.db.env();
        let mut pause = None;
        if self.made >= OPTIMISTIC_ATTEMPTS {
            let took = env.now().saturating_sub(self.began);
            self.lapses += u32::from(self.allowed.take().is_some_and(|allowed| took >= allowed));
            if self.lapses < MOST_LAPSES {
                let allowed = (2 * took + PAUSE_MARGIN).min(LONGEST_PAUSE);
                let writer = self.db.parts().writer().ok();
                pause = writer.and_then(|writer| writer.queue.pause(allowed));
                self.allowed = Some(allowed);
            } else {
                // At random, so that rivals fall out of step.
                env.sleep(Duration::from_micros(env.random_u64() % LONGEST_BACKOFF_US));
            }
        }
        self.made = self.made.saturating_add(1);
        if self.made >= OPTIMISTIC_ATTEMPTS {
            self.began = env.now();
        }
        Some(Transaction::new(self.db, pause))
    }
}
