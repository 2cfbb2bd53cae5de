//! The event log of a run, with the harness's own notes as data.
//!
//! The simulator keeps a note as text. The run keeps it beside that as a [`Note`], so that nothing
//! has to read the text back.

use std::fmt;
use std::path::PathBuf;

use stormkeel_sim::{Event, EventKind, ProcessId, Stamp};

/// Something that the harness knows of a run, and the simulator does not.
#[derive(Clone, Debug)]
pub(crate) enum Note {
    /// An operation begins.
    Began { process: ProcessId, operation: u32 },
    /// The code takes a marked path.
    Marked {
        process: ProcessId,
        mark: &'static str,
    },
    /// This commit is reported as done.
    Acknowledged(String),
    /// A sabotage leaves out the sync of this file or directory.
    SkippedSync(PathBuf),
    /// A sabotage hides the error of the task's last call.
    SwallowedError,
}

impl fmt::Display for Note {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Note::Began { operation, .. } => write!(f, "operation {operation} begins"),
            Note::Marked { mark, .. } => write!(f, "mark {mark}"),
            Note::Acknowledged(what) => write!(f, "acknowledged: {what}"),
            Note::SkippedSync(path) => write!(f, "sabotage skips the sync of {}", path.display()),
            Note::SwallowedError => f.write_str("sabotage reports that call as a success"),
        }
    }
}

/// One event, with the note that it stands for, if it is one of the harness's.
#[derive(Clone, Debug)]
pub(crate) struct Logged {
    pub event: Event,
    pub note: Option<Note>,
}

/// Puts each note beside its event. Both lists are in the order in which things happened.
pub(super) fn merge(events: Vec<Event>, notes: Vec<(Stamp, Note)>) -> Vec<Logged> {
    let mut notes = notes.into_iter().peekable();
    let logged = |event: Event| {
        let note = notes.next_if(|(stamp, note)| match &event.kind {
            EventKind::Note(text) => *stamp == event.at && *text == note.to_string(),
            _ => false,
        });
        let note = note.map(|(_, note)| note);
        Logged { event, note }
    };
    events.into_iter().map(logged).collect()
}
