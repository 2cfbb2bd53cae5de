//! Draws operations. Values come from small sets, so that filters hit, miss and meet the bounds.

use serde_json::{Value as Json, json};
use stormkeel_crashtest::Random;
use stormkeel_crashtest::internal::RandomExt;

use super::operation::{Draft, Keep, LATER_FIELDS, Operation, Settings};
use super::question::{Figure, Filter, Question};

#[derive(Clone, Copy)]
enum Choice {
    Tune,
    Define,
    Append,
    Load,
    Flush,
    Settle,
    Query,
    Replay,
    Export,
    Remember,
    Show,
    Forget,
}

const WEIGHTS: &[(Choice, u64)] = &[
    (Choice::Tune, 2),
    (Choice::Load, 8),
    (Choice::Flush, 5),
    (Choice::Settle, 2),
    (Choice::Query, 40),
    (Choice::Replay, 4),
    (Choice::Export, 1),
    (Choice::Remember, 12),
    (Choice::Show, 24),
    (Choice::Forget, 4),
];

/// The fields of a payload come first.
const COLUMNS: [&str; 12] = [
    "n",
    "x",
    "plan",
    "word",
    "seen",
    "note",
    "ok",
    "op",
    "event_id",
    "event_type",
    "context_id",
    "timestamp",
];
const PAYLOAD_FIELDS: usize = 7;

const WORDS: [&str; 12] = [
    "",
    "a",
    "ab",
    "b",
    "c",
    "d",
    "e",
    "f",
    "é",
    "say \"when\"",
    "a word that is longer than the bounds of a zone keep: 1",
    "a word that is longer than the bounds of a zone keep: 2",
];

pub(super) struct Generator {
    weights: Vec<(Choice, u64)>,
    types: &'static [&'static str],
    contexts: u64,
    /// One value in this many is null.
    null_odds: u64,
    /// The types and later fields that have been asked for. A crash may have lost them.
    defined: Vec<(String, Option<String>)>,
    drawn: u64,
}

impl Generator {
    pub fn new(random: &mut Random) -> Generator {
        let mut weights = random.swarm(WEIGHTS);
        let total: u64 = weights.iter().map(|(_, weight)| weight).sum();
        weights.push((Choice::Append, total * random.between(3..=8) / 10 + 1));
        weights.push((Choice::Define, total / 10 + 1));
        Generator {
            weights,
            types: random.pick(&[&["a"][..], &["a"], &["a", "b"]]),
            contexts: random.scaled(1..=9),
            null_odds: random.scaled(2..=30),
            defined: Vec::new(),
            drawn: 0,
        }
    }

    pub fn draw(&mut self, random: &mut Random) -> Operation {
        self.drawn += 1;
        let choice = match self.drawn {
            1 => Choice::Tune,
            2 | 4 | 8 => Choice::Define,
            _ => random.weighted(&self.weights),
        };
        let name = random.pick(&["p", "q", "r"]).to_owned();
        match choice {
            Choice::Tune => Operation::Tune {
                settings: Settings {
                    shards: random.scaled(1..=4) as usize,
                    zone_rows: random.scaled(2..=40) as usize,
                    threads: random.scaled(1..=3) as usize,
                    sort_rows: random.scaled(4..=127) as usize,
                    indexes: !random.one_in(8),
                },
            },
            Choice::Define => {
                let r#type = random.pick(self.types).to_owned();
                let adding = random
                    .one_in(4)
                    .then(|| random.pick(&LATER_FIELDS).0.to_owned());
                self.defined.push((r#type.clone(), adding.clone()));
                Operation::Define { r#type, adding }
            }
            Choice::Append => {
                let count = random.pick(&[1, 1, 1, 1, 2, 3]);
                let events = (0..count).map(|_| self.event(random)).collect();
                Operation::Append { events }
            }
            Choice::Load => Operation::Load {
                events: (0..random.scaled(1..=24))
                    .map(|_| self.event(random))
                    .collect(),
                abandoned: random.one_in(4),
            },
            Choice::Flush => Operation::Flush,
            Choice::Settle => Operation::Settle,
            Choice::Query => Operation::Query {
                question: self.question(random),
            },
            Choice::Replay => Operation::Replay {
                context: self.context(random),
            },
            Choice::Export => Operation::Export,
            Choice::Remember => {
                let mut question = self.question(random);
                let keep = match random.between(0..=4) {
                    0 => Some(Keep::Rows(random.scaled(0..=15))),
                    1 => Some(Keep::Seconds(random.pick(&[20, 45, 3 * 86_400]))),
                    _ => None,
                };
                if matches!(keep, Some(Keep::Rows(_))) || random.one_in(3) {
                    (question.figure, question.by) = (None, None);
                    (question.order, question.limit) = (None, None);
                }
                Operation::Remember {
                    name,
                    question,
                    keep,
                }
            }
            Choice::Show => Operation::Show {
                name,
                refresh: !random.one_in(4),
            },
            Choice::Forget => Operation::Forget { name },
        }
    }

    fn context(&self, random: &mut Random) -> String {
        format!("user-{}", random.between(1..=self.contexts))
    }

    fn event(&self, random: &mut Random) -> Draft {
        let r#type = random.pick(self.types).to_owned();
        let mut payload = std::collections::BTreeMap::new();
        for field in &COLUMNS[..PAYLOAD_FIELDS] {
            if self.is_usable(&r#type, field, random) && !random.one_in(self.null_odds) {
                payload.insert(field.to_string(), self.value(field, random));
            }
        }
        if random.one_in(150) {
            payload.insert("plan".to_owned(), json!("gold"));
        }
        Draft {
            context: self.context(random),
            time: time(random),
            r#type,
            payload,
        }
    }

    /// A later field is seldom used before it is defined.
    fn is_usable(&self, event_type: &str, field: &str, random: &mut Random) -> bool {
        let is_added = |(own, added): &(String, Option<String>)| {
            own == event_type && added.as_deref() == Some(field)
        };
        LATER_FIELDS.iter().all(|(later, _)| *later != field)
            || self.defined.iter().any(is_added)
            || random.one_in(200)
    }

    fn column(&self, event_type: &str, random: &mut Random) -> String {
        loop {
            let column = random.pick(&COLUMNS);
            if self.is_usable(event_type, column, random) {
                return column.to_owned();
            }
        }
    }

    fn value(&self, column: &str, random: &mut Random) -> Json {
        let small = random.scaled(0..=63) as i64 - 8;
        match column {
            "n" if random.one_in(20) => json!(random.pick(&[i64::MIN, i64::MAX, 1 << 40, -70_000])),
            "n" => json!(small * random.pick(&[1, 1, 10])),
            "x" => json!(small as f64 / 4.0),
            "plan" => json!(random.pick(&["free", "free", "pro", "team"])),
            "word" | "note" => json!(random.pick(&WORDS)),
            "ok" => json!(random.one_in(2)),
            "op" | "event_id" => json!(random.between(0..=self.drawn)),
            "event_type" => json!(random.pick(&["a", "b"])),
            "context_id" => json!(self.context(random)),
            _ => json!(time(random)),
        }
    }

    /// Like a value, but also null, an unknown variant, or a number of the other kind.
    fn literal(&self, column: &str, random: &mut Random) -> Json {
        match (column, random.between(0..=15)) {
            (_, 0) => Json::Null,
            ("n", 1..=3) => self.value("x", random),
            ("x", 1..=3) => self.value("n", random),
            ("plan", 1..=3) => json!("gold"),
            _ => self.value(column, random),
        }
    }

    fn filter(&self, event_type: &str, depth: u64, random: &mut Random) -> Filter {
        let inner = |random: &mut Random| Box::new(self.filter(event_type, depth - 1, random));
        let field = self.column(event_type, random);
        match random.between(0..=if depth == 0 { 5 } else { 12 }) {
            0 => Filter::IsNull(field),
            1 => {
                let values = (0..random.between(1..=4)).map(|_| self.literal(&field, random));
                Filter::In(field.clone(), values.collect())
            }
            2..=5 => {
                let operator = random
                    .pick(&["=", "=", "!=", "<", "<=", ">", ">="])
                    .to_owned();
                let value = self.literal(&field, random);
                Filter::Compare(field, operator, value)
            }
            6..=7 => Filter::Not(inner(random)),
            8..=9 => Filter::And(inner(random), inner(random)),
            _ => Filter::Or(inner(random), inner(random)),
        }
    }

    fn question(&self, random: &mut Random) -> Question {
        let own = random.pick(self.types);
        let mut question = Question {
            r#type: own.to_owned(),
            context: random.one_in(6).then(|| self.context(random)),
            since: random.one_in(8).then(|| time(random)),
            filter: (!random.one_in(5)).then(|| self.filter(own, random.between(0..=3), random)),
            limit: random.one_in(3).then(|| random.scaled(0..=20) as usize),
            ..Question::default()
        };
        let mut sorted = self.column(own, random);
        if random.one_in(3) {
            let figure = random.pick(&[
                Figure::Count,
                Figure::Sum,
                Figure::Avg,
                Figure::Min,
                Figure::Max,
            ]);
            let field = match figure {
                Figure::Sum | Figure::Avg => Some(random.pick(&["n", "x", "op"]).to_owned()),
                Figure::Count if random.one_in(2) => None,
                _ => Some(self.column(own, random)),
            };
            question.figure = Some((figure, field));
            question.by = random.one_in(2).then_some(sorted);
            let columns = question
                .by
                .clone()
                .into_iter()
                .chain(question.figure_name());
            sorted = random.pick(&Vec::from_iter(columns));
        } else if !random.one_in(6) {
            question.returned = (0..random.between(1..=3))
                .map(|_| random.pick(&COLUMNS).to_owned())
                .collect();
            question.returned.sort();
            question.returned.dedup();
        }
        question.order = random.one_in(3).then(|| (sorted, random.one_in(2)));
        question
    }
}

/// Days before the simulated clock starts, or seconds around that, so that rows expire as it runs.
fn time(random: &mut Random) -> String {
    let second = random.between(0..=59);
    match random.between(0..=9) {
        0 => format!("1969-12-31T23:59:{second:02}Z"),
        1..=4 => format!(
            "2029-12-{}T{:02}:00:00Z",
            random.between(26..=31),
            second % 4 * 5
        ),
        5..=8 => format!("2029-12-31T23:59:{second:02}Z"),
        _ => format!("2030-01-01T00:00:{second:02}Z"),
    }
}
