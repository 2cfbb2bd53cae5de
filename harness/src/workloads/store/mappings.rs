//! Counts a handle's mappings from outside, and makes the machine run out of them.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::Arc;

use stormkeel::env::{Env, Mapping};
use stormkeel_crashtest::internal::{Interposer, Run, interpose};
use stormkeel_crashtest::{Invariant, Violation};

use super::tuning::Tuning;

/// `env` for one handle. No fault is recorded for a mapping that is refused, so nothing excuses an
/// error that comes of it.
pub(super) fn counted(env: Env, run: &Run, tuning: &Tuning) -> Env {
    if tuning.max_mappings.is_none() && tuning.mappings_run_out_at.is_none() {
        return env;
    }
    let or_no_limit = |count: Option<u32>| count.map_or(usize::MAX, |count| count as usize);
    let counter = Counter {
        run: run.clone(),
        allowed: or_no_limit(tuning.max_mappings),
        available: or_no_limit(tuning.mappings_run_out_at),
        tokens: Arc::default(),
    };
    interpose(env, Arc::new(counter))
}

struct Counter {
    run: Run,
    allowed: usize,
    available: usize,
    /// Each mapping holds a clone.
    tokens: Arc<()>,
}

impl Interposer for Counter {
    fn map(&self, map: &dyn Fn() -> io::Result<Box<dyn Mapping>>) -> io::Result<Box<dyn Mapping>> {
        let _token = self.tokens.clone();
        let count = Arc::strong_count(&self.tokens) - 1;
        if count > self.allowed {
            let expected = format!("at most {} mappings", self.allowed);
            (self.run).fail(Violation::new(
                Invariant::Bounded,
                expected,
                count.to_string(),
            ));
        }
        if count > self.available {
            return Err(ErrorKind::OutOfMemory.into());
        }
        let inner = map()?;
        Ok(Box::new(Counted { inner, _token }))
    }
}

struct Counted {
    inner: Box<dyn Mapping>,
    _token: Arc<()>,
}

impl Mapping for Counted {
    fn bytes(&self) -> &[u8] {
        self.inner.bytes()
    }

    fn copy_range(&self, range: Range<u64>, out: &mut Vec<u8>) -> bool {
        self.inner.copy_range(range, out)
    }
}
