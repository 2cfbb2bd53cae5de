//! What the clients asked and were told, judged key by key by `todc-utils`' checker.

use todc_utils::linearizability::WGLChecker;
use todc_utils::linearizability::history::{self, Action};
use todc_utils::specifications::Specification;

/// No two writes have the same value. `None` is an absent key.
pub type Value = Option<u64>;

/// An operation with its answer. A swap that was refused is a read of what it found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    Read(Value),
    Put(u64),
    Swap { expected: Value, new: u64 },
}

impl Operation {
    fn saw(self) -> Value {
        match self {
            Operation::Read(seen) | Operation::Swap { expected: seen, .. } => seen,
            Operation::Put(_) => None,
        }
    }

    fn wrote(self) -> Value {
        match self {
            Operation::Put(new) | Operation::Swap { new, .. } => Some(new),
            Operation::Read(_) => None,
        }
    }
}

struct Register;

impl Specification for Register {
    type State = Value;
    type Operation = Operation;

    fn init() -> Value {
        None
    }

    fn apply(operation: &Operation, state: &Value) -> (bool, Value) {
        let fits = matches!(operation, Operation::Put(_)) || operation.saw() == *state;
        (fits, operation.wrote().or(*state))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Span {
    key: usize,
    operation: Operation,
    start: u64,
    /// `None` for a write with no answer, which may take effect at any later time, or never.
    end: Option<u64>,
}

#[derive(Debug, Default, PartialEq, Eq)]
pub struct History {
    clock: u64,
    spans: Vec<Span>,
}

impl History {
    /// A number that is higher than all before, to order calls and answers.
    pub fn tick(&mut self) -> u64 {
        self.clock += 1;
        self.clock
    }

    pub fn add(&mut self, key: usize, operation: Operation, start: u64, is_answered: bool) {
        let end = is_answered.then(|| self.tick());
        self.spans.push(Span {
            key,
            operation,
            start,
            end,
        });
    }

    /// The checker needs an end for each operation. A write with no answer took effect before the
    /// first answer that shows its value. If none shows it, it may as well never have happened: a
    /// client swaps only from a value that an answer has shown.
    pub fn is_linearizable(&self, key: usize) -> bool {
        let spans = Vec::from_iter(self.spans.iter().filter(|span| span.key == key));
        let mut actions = Vec::new();
        for (process, span) in spans.iter().enumerate() {
            let end = span.end.or_else(|| {
                let new = span.operation.wrote();
                let witnesses = spans.iter().filter(|other| other.operation.saw() == new);
                witnesses.filter_map(|other| other.end).min()
            });
            if let Some(end) = end {
                actions.push((span.start, process, Action::Call(span.operation)));
                actions.push((
                    end.max(span.start),
                    process,
                    Action::Response(span.operation),
                ));
            }
        }
        actions.sort_by_key(|(time, ..)| *time);
        let actions = Vec::from_iter(actions.into_iter().map(|(_, who, action)| (who, action)));
        actions.is_empty()
            || WGLChecker::<Register>::is_linearizable(history::History::from_actions(actions))
    }
}

#[test]
fn raft_checker_excuses_only_writes_with_no_answer() {
    use Operation::{Put, Read};
    let judge = |operations: &[(Operation, bool)]| {
        let mut history = History::default();
        for (operation, is_answered) in operations {
            let start = history.tick();
            history.add(0, *operation, start, *is_answered);
        }
        history.is_linearizable(0)
    };
    let (old, new) = ((Read(None), true), (Read(Some(1)), true));
    assert!(judge(&[(Put(1), true), new]));
    assert!(judge(&[(Put(1), false), old]));
    assert!(judge(&[(Put(1), false), old, new]));
    assert!(!judge(&[(Put(1), true), old]), "a lost write");
    assert!(!judge(&[(Put(1), false), new, old]), "a write taken back");
    assert!(!judge(&[new, (Put(1), false)]), "a read of the future");
}
