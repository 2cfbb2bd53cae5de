//! The operations of the memory workload, as a trace states them.

use std::ops::Not;

use serde::{Deserialize, Serialize};
use stormkeel_stores::memory::Metric;

/// An entry's id.
pub(super) type Name = u8;

pub(super) const DIMENSION: usize = 3;

pub(super) type Point = [i8; DIMENSION];

/// Edges end only at the names below this, so a delete can name all that it may take along.
pub(super) const TARGETS: Name = 6;

/// One operation of the [`Memory`](super::Memory) workload.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MemoryOperation {
    #[serde(flatten)]
    pub(super) action: Action,
    /// Whether it goes through a second handle, which has an index of its own.
    #[serde(default, skip_serializing_if = "Not::not")]
    pub(super) second: bool,
    /// The settings of the handle, if this operation has to open it.
    #[serde(default)]
    pub(super) metric: Metric,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) save_every: Option<u64>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "op", rename_all = "kebab-case", deny_unknown_fields)]
pub(super) enum Action {
    Write {
        steps: Vec<Step>,
        #[serde(default, skip_serializing_if = "Not::not")]
        buffered: bool,
    },
    Get {
        names: Vec<Name>,
    },
    Neighbours {
        name: Name,
        way: Way,
    },
    Walk {
        name: Name,
        way: Way,
        depth: usize,
    },
    Between {
        times: [i8; 2],
    },
    Search(Search),
    Candidates {
        name: Name,
        top: usize,
    },
    SaveIndex,
    Optimize,
    /// Has the store check its own records, beside the other clients.
    VerifyStore,
    /// Drops the handle. The next operation opens another.
    DropHandle,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Step {
    Insert(Item),
    Update(Item),
    Put(Item),
    Delete(Name),
    Link(Name, OutEdge),
    Unlink(Name, OutEdge),
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Item {
    pub name: Name,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub point: Option<Point>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tag: Option<u8>,
    pub time: i8,
    /// Bytes by which the content is longer.
    pub padding: u16,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub parents: Vec<OutEdge>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub flaw: Option<Flaw>,
}

/// What is wrong with an embedding.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Flaw {
    Short,
    Nan,
}

/// An edge without its start.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct OutEdge {
    pub to: Name,
    pub relation: u8,
}

impl OutEdge {
    pub fn target(self) -> Name {
        self.to % TARGETS
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Way {
    Out,
    In,
    Both,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Search {
    pub point: Point,
    pub top: usize,
    #[serde(skip_serializing_if = "Not::not")]
    pub exact: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tag: Option<u8>,
    /// From the first, and up to the second.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub times: Option<[i8; 2]>,
}

impl MemoryOperation {
    pub(super) fn simpler(&self) -> Vec<MemoryOperation> {
        let with = |action| MemoryOperation {
            action,
            ..self.clone()
        };
        let mut all = Vec::from_iter(self.action.simpler().into_iter().map(with));
        if self.second {
            all.push(MemoryOperation {
                second: false,
                ..self.clone()
            });
        }
        all
    }
}

impl Action {
    fn simpler(&self) -> Vec<Action> {
        match *self {
            Action::Write {
                ref steps,
                buffered,
            } => {
                let lists = simpler_steps(steps).into_iter();
                lists
                    .map(|steps| Action::Write { steps, buffered })
                    .collect()
            }
            Action::Search(ref search) if search.tag.is_some() || search.times.is_some() => {
                vec![Action::Search(Search {
                    tag: None,
                    times: None,
                    ..search.clone()
                })]
            }
            _ => Vec::new(),
        }
    }
}

fn simpler_steps(steps: &[Step]) -> Vec<Vec<Step>> {
    let mut all = Vec::new();
    if steps.len() > 1 {
        let without = |index: usize| [&steps[..index], &steps[index + 1..]].concat();
        all.extend((0..steps.len()).map(without));
    }
    for (index, step) in steps.iter().enumerate() {
        let (Step::Insert(item) | Step::Update(item) | Step::Put(item)) = step else {
            continue;
        };
        let plain = Item {
            name: item.name,
            point: item.point,
            ..Item::default()
        };
        if plain != *item {
            let mut steps = steps.to_vec();
            steps[index] = Step::Put(plain);
            all.push(steps);
        }
    }
    all
}
