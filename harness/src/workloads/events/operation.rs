//! The operations of the workload, as a trace states them.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::Value as Json;

use super::question::Question;

/// The fields that every type has from the start, with what they hold.
pub(super) const FIRST_FIELDS: [(&str, &str); 6] = [
    ("op", r#""int""#),
    ("n", r#""int | null""#),
    ("x", r#""float | null""#),
    ("plan", r#"["free", "pro", "team", null]"#),
    ("word", r#""string | null""#),
    ("seen", r#""datetime | null""#),
];

/// Those that may be added.
pub(super) const LATER_FIELDS: [(&str, &str); 2] =
    [("ok", r#""bool | null""#), ("note", r#""string | null""#)];

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "op", rename_all = "kebab-case", deny_unknown_fields)]
pub enum Operation {
    /// Chooses the settings for each time the store is opened from now on.
    Tune {
        settings: Settings,
    },
    /// Defines a type with its first fields, and perhaps a later one.
    Define {
        r#type: String,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        adding: Option<String>,
    },
    Append {
        events: Vec<Draft>,
    },
    /// Loads in bulk, and commits unless it is abandoned.
    Load {
        events: Vec<Draft>,
        abandoned: bool,
    },
    Flush,
    /// Waits for the sealing in the background.
    Settle,
    Query {
        question: Question,
    },
    Replay {
        context: String,
    },
    /// Reads the events of a snapshot.
    Export,
    Remember {
        name: String,
        question: Question,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        keep: Option<Keep>,
    },
    Show {
        name: String,
        refresh: bool,
    },
    Forget {
        name: String,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    pub shards: usize,
    pub zone_rows: usize,
    pub threads: usize,
    pub sort_rows: usize,
    pub indexes: bool,
}

impl Default for Settings {
    fn default() -> Settings {
        Settings {
            shards: 2,
            zone_rows: 4,
            threads: 2,
            sort_rows: 16,
            indexes: true,
        }
    }
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Keep {
    Rows(u64),
    Seconds(u64),
}

/// An event, but for the field `op`. A null is left out.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Draft {
    pub r#type: String,
    pub context: String,
    pub time: String,
    pub payload: BTreeMap<String, Json>,
}

impl Operation {
    pub fn simpler(&self) -> Vec<Operation> {
        match self.clone() {
            Operation::Append { events } => {
                Vec::from_iter(fewer(&events).map(|events| Operation::Append { events }))
            }
            Operation::Load { events, abandoned } => {
                Vec::from_iter(fewer(&events).map(|events| Operation::Load { events, abandoned }))
            }
            Operation::Query { question } => {
                let simpler = question.simpler().into_iter();
                simpler
                    .map(|question| Operation::Query { question })
                    .collect()
            }
            Operation::Remember {
                name,
                question,
                keep,
            } => {
                let kept_whole = keep.map(|_| (question.clone(), None));
                let simpler = question
                    .simpler()
                    .into_iter()
                    .map(|question| (question, keep));
                let remember = |(question, keep)| {
                    let name = name.clone();
                    Operation::Remember {
                        name,
                        question,
                        keep,
                    }
                };
                kept_whole
                    .into_iter()
                    .chain(simpler)
                    .map(remember)
                    .collect()
            }
            _ => Vec::new(),
        }
    }
}

/// Each half, and all with empty payloads.
fn fewer(events: &[Draft]) -> impl Iterator<Item = Vec<Draft>> {
    let (front, back) = events.split_at(events.len() / 2);
    let mut bare = events.to_vec();
    bare.iter_mut().for_each(|event| event.payload.clear());
    let all = [front.to_vec(), back.to_vec(), bare].into_iter();
    all.filter(move |simpler| !simpler.is_empty() && simpler != events)
}
