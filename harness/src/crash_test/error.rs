//! Why a crash test did not pass.

use std::fmt;

use crate::campaign::Failure;
use crate::error::Error;

/// The failures that a test found, or the reason why it could not run.
///
/// `Debug` prints the same text as `Display`, because that is what `unwrap` and `#[test]` show.
pub struct TestError {
    headline: String,
    failures: Vec<Failure>,
}

impl TestError {
    pub(super) fn failed(headline: String, failures: Vec<Failure>) -> TestError {
        TestError { headline, failures }
    }

    pub(super) fn unusable(reason: impl fmt::Display) -> TestError {
        TestError::failed(format!("the test could not run: {reason}"), Vec::new())
    }

    /// The failures, shrunk and saved. None if the test could not run.
    pub fn failures(&self) -> &[Failure] {
        &self.failures
    }
}

impl From<Error> for TestError {
    fn from(error: Error) -> TestError {
        TestError::unusable(error)
    }
}

impl fmt::Display for TestError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.headline)?;
        for failure in &self.failures {
            f.write_str("\n\n")?;
            failure.describe(f)?;
            write!(f, "\n  to run it again: .replay({:?})", failure.trace)?;
        }
        Ok(())
    }
}

impl fmt::Debug for TestError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl std::error::Error for TestError {}
