//! One way in which a campaign, a sweep or a trace has failed.

use std::collections::BTreeSet;
use std::fmt;
use std::path::{Path, PathBuf};

use serde::Serialize;

use crate::invariant::Violation;
use crate::story::Story;

/// A broken invariant, which stands for all that are like it.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Failure {
    /// The seed.
    pub seed: u64,
    /// What the saved trace breaks.
    #[serde(flatten)]
    pub violation: Violation,
    /// Where the trace is saved.
    pub trace: PathBuf,
    /// How many operations are left in it.
    pub operations: usize,
    /// How many other seeds, or points of a sweep, failed in the same way.
    pub alike: u64,
    /// What led to it. It is empty if there were too many kinds of failure to shrink this one.
    pub story: Story,
    /// The families of fault that its trace keeps once it is shrunk.
    #[serde(skip)]
    pub(crate) needs: BTreeSet<&'static str>,
    /// What a test calls to run the trace again. None for the command.
    #[serde(skip)]
    pub(crate) replay_call: Option<&'static str>,
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "seed {}", self.seed)?;
        if self.alike > 0 {
            write!(f, " (and {} more alike)", self.alike)?;
        }
        writeln!(f, ": {}{}", self.violation, self.story)?;
        let title = match self.story.lines().is_empty() {
            true => "operations in its trace, which is not shrunk",
            false => "operations left in its trace",
        };
        writeln!(f, "  {title}: {}", self.operations)?;
        let lead = self.replay_call.map_or("", |_| "to run it again: ");
        write!(
            f,
            "  {lead}{}",
            replay_command(self.replay_call, &self.trace)
        )
    }
}

/// What to paste, into a test if there is a `call` and else into a shell, to run a trace again.
pub(crate) fn replay_command(call: Option<&str>, trace: &Path) -> String {
    match call {
        Some(call) => format!("{call}({trace:?})"),
        None => format!("stormkeel replay {}", shell_word(trace)),
    }
}

/// Words to follow a count of `failed` runs, if `failures` do not stand for them all.
pub(crate) fn unlisted(failed: u64, failures: &[Failure]) -> String {
    let listed = failures.iter().map(|failure| failure.alike + 1).sum();
    match failed.saturating_sub(listed) {
        0 => String::new(),
        rest => format!(", {rest} of them in still other ways; mend those shown, and run again"),
    }
}

/// `path` as a shell reads it, for a command that is meant to be pasted.
pub fn shell_word(path: &Path) -> String {
    let mut text = path.display().to_string();
    if text.starts_with('-') {
        text.insert_str(0, "./");
    }
    let is_plain = |letter: char| letter.is_alphanumeric() || "/._-+:@".contains(letter);
    match text.chars().all(is_plain) {
        true => text,
        false => format!("'{}'", text.replace('\'', r"'\''")),
    }
}
