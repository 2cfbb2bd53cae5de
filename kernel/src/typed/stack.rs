//! Runs `serde` on a stack that is deep enough for the value.
//!
//! `serde` recurses once for each level of a value. The codecs ask a [`Gauge`] as they go, and stop
//! when the work has used its allowance of the stack. The work then starts again on a larger stack
//! of its own. Most of each stack is left spare for the recursion that no codec sees: dropping a
//! half-built value, and the second pass that `tag`, `untagged` and `flatten` make over a buffer.

use std::cell::Cell;

/// The allowance on the caller's stack, whose size is unknown.
const CALLER_BYTES: u64 = 32 << 10;
/// The first allowance on a stack of its own. Each further one is four times the last.
const FIRST_BYTES: u64 = 256 << 10;
/// A stack has this many times its allowance to spare, up to [`MAX_SPARE_BYTES`]. Only the pages
/// that are touched take memory.
const SPARE_FACTOR: u64 = 31;
const MAX_SPARE_BYTES: u64 = 2 << 30;

/// The largest allowance for a write.
pub(super) const WRITE_BYTES: u64 = 1 << 30;
/// The largest for a read, which is more because another build may have larger frames.
pub(super) const READ_BYTES: u64 = 4 << 30;

/// Tells whether one attempt is still within its allowance.
pub(super) struct Gauge {
    /// The lowest address that the stack may reach.
    floor: usize,
    has_run_out: Cell<bool>,
}

/// The attempt has used its allowance, and its result will be thrown away.
#[derive(Debug, thiserror::Error)]
#[error("it is nested too deeply for the memory that its stack can have")]
pub(super) struct TooDeep;

impl Gauge {
    #[inline]
    pub(super) fn check(&self) -> Result<(), TooDeep> {
        if machine::stack_pointer() < self.floor {
            self.has_run_out.set(true);
            return Err(TooDeep);
        }
        Ok(())
    }
}

/// The result of the first attempt at `work` that stays within its allowance.
#[inline]
pub(super) fn with_room<T>(most_bytes: u64, work: impl Fn(&Gauge) -> T) -> Result<T, TooDeep> {
    attempt(CALLER_BYTES, &work).or_else(|TooDeep| on_own_stacks(most_bytes, &work))
}

#[inline]
fn attempt<T>(allowance_bytes: u64, work: &impl Fn(&Gauge) -> T) -> Result<T, TooDeep> {
    let gauge = Gauge {
        floor: (machine::stack_pointer() as u64).saturating_sub(allowance_bytes) as usize,
        has_run_out: Cell::new(false),
    };
    let result = work(&gauge);
    // The result cannot tell, since a `Deserialize` may swallow an error.
    (!gauge.has_run_out.get()).then_some(result).ok_or(TooDeep)
}

#[cold]
fn on_own_stacks<T>(most_bytes: u64, work: &impl Fn(&Gauge) -> T) -> Result<T, TooDeep> {
    let mut allowance_bytes = FIRST_BYTES;
    while allowance_bytes <= most_bytes {
        let stack_bytes = allowance_bytes + (SPARE_FACTOR * allowance_bytes).min(MAX_SPARE_BYTES);
        if let Ok(result) = machine::on_new_stack(stack_bytes, || attempt(allowance_bytes, work))? {
            return Ok(result);
        }
        allowance_bytes *= 4;
    }
    Err(TooDeep)
}

#[cfg(all(
    not(miri),
    any(
        all(target_arch = "x86_64", any(unix, windows)),
        all(target_arch = "aarch64", unix)
    )
))]
mod machine {
    use std::arch::asm;

    use corosensei::stack::DefaultStack;

    use super::TooDeep;

    /// The address of a local would not do, since a sanitizer moves locals off the stack.
    #[inline(always)]
    pub(super) fn stack_pointer() -> usize {
        let pointer;
        // SAFETY: the instruction only copies one register to another.
        unsafe {
            #[cfg(target_arch = "x86_64")]
            asm!("mov {}, rsp", out(reg) pointer, options(nomem, nostack, preserves_flags));
            #[cfg(target_arch = "aarch64")]
            asm!("mov {}, sp", out(reg) pointer, options(nomem, nostack, preserves_flags));
        }
        pointer
    }

    pub(super) fn on_new_stack<T>(bytes: u64, work: impl FnOnce() -> T) -> Result<T, TooDeep> {
        let bytes = usize::try_from(bytes).map_err(|_| TooDeep)?;
        let stack = DefaultStack::new(bytes).map_err(|_| TooDeep)?;
        Ok(corosensei::on_stack(stack, work))
    }
}

/// Where stacks cannot be switched, no allowance runs out, and all work is on the caller's stack.
#[cfg(not(all(
    not(miri),
    any(
        all(target_arch = "x86_64", any(unix, windows)),
        all(target_arch = "aarch64", unix)
    )
)))]
mod machine {
    use super::TooDeep;

    pub(super) fn stack_pointer() -> usize {
        0
    }

    pub(super) fn on_new_stack<T>(_: u64, _: impl FnOnce() -> T) -> Result<T, TooDeep> {
        Err(TooDeep)
    }
}

#[cfg(all(test, target_arch = "x86_64"))]
mod tests {
    use std::hint::black_box;

    use super::*;

    fn descend(gauge: &Gauge, levels: u32) -> Result<u32, TooDeep> {
        gauge.check()?;
        let frame = black_box([1_u8; 1024]);
        let below = if levels > 1 {
            descend(gauge, levels - 1)?
        } else {
            0
        };
        Ok(below + u32::from(black_box(&frame)[0]))
    }

    #[test]
    fn work_gets_the_stack_that_it_needs_up_to_the_limit() {
        let run = |most_bytes| with_room(most_bytes, |gauge| descend(gauge, 4000).unwrap_or(0));
        assert_eq!(run(16 << 20).unwrap(), 4000);
        assert!(run(1 << 20).is_err());
    }
}
