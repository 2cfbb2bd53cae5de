//! A filter, checked against a schema and reduced to tests of single columns.
//!
//! Each `NOT` is pushed down to the comparisons, which SQL's three-valued logic allows. What is
//! left asks only where things are true, so a scan needs one bit a row.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU8, AtomicU64};

use super::key_set::KeySet;
use crate::events::error::{Error, Result, shortened};
use crate::events::key::{Class, Key, number_of_float};
use crate::events::language::{Literal, Node, Operator};
use crate::events::schema::instant_of;
use crate::events::zone::index;
use crate::events::{EventType, Index, MAX_NESTING, Schema, Value};

/// With more values than this, an XOR filter's false positives add up to a scan.
const MAX_PROBES: usize = 64;

pub enum Condition {
    Test(Box<Test>),
    /// True if it has no parts.
    All(Vec<Condition>),
    /// False if it has no parts.
    Any(Vec<Condition>),
}

/// True of the rows whose value in one column is in a set.
pub struct Test {
    pub column: usize,
    pub keys: KeySet,
    /// Whether it is true of null.
    pub nulls: bool,
    pub text: String,
    /// The indexes that can help, best first. A zone may have only some of them.
    pub indexes: Vec<Index>,
    /// Each key with its hash, if there are few.
    pub probes: Vec<(Key, u64)>,
    /// The bits of the indexes that scans have consulted.
    pub consulted: AtomicU8,
    /// How many zones it has ruled out with no column read.
    pub skipped: AtomicU64,
}

impl Test {
    pub fn new(column: usize, keys: KeySet, nulls: bool, text: String) -> Test {
        Test {
            column,
            keys,
            nulls,
            text,
            indexes: Vec::new(),
            probes: Vec::new(),
            consulted: AtomicU8::new(0),
            skipped: AtomicU64::new(0),
        }
    }

    fn choose_indexes(&mut self, event_type: &EventType) {
        let points = self.keys.points(MAX_PROBES).unwrap_or_default();
        self.probes = Vec::from_iter(points.into_iter().map(|key| {
            let hash = index::hash(&key);
            (key, hash)
        }));
        let helps = |index: &Index| match index {
            Index::Xor => !self.probes.is_empty(),
            _ => self.keys.has_cuts(),
        };
        let in_catalog = event_type.column_indexes(self.column).iter();
        self.indexes = in_catalog.filter(helps).collect();
    }
}

impl Condition {
    pub fn test(column: usize, keys: KeySet, nulls: bool, text: String) -> Condition {
        Condition::Test(Box::new(Test::new(column, keys, nulls, text)))
    }

    /// Where `node` is true, or with `negated` where it is false.
    pub fn bind(node: &Node, schema: &Schema, negated: bool) -> Result<Condition> {
        let bind_all = |parts: &[Node]| -> Result<Vec<Condition>> {
            let bind = |part| Condition::bind(part, schema, negated);
            parts.iter().map(bind).collect()
        };
        let name = match node {
            Node::Not(inner) => return Condition::bind(inner, schema, !negated),
            Node::And(parts) => return Ok(Condition::join(bind_all(parts)?, !negated)),
            Node::Or(parts) => return Ok(Condition::join(bind_all(parts)?, negated)),
            Node::TooDeep => {
                let reason = format!("the filter is nested deeper than the limit of {MAX_NESTING}");
                return Err(Error::invalid(reason));
            }
            Node::Compare(name, ..) | Node::In(name, _) | Node::IsNull(name) => name,
        };
        let column = schema.column(name)?;
        let keys_of = |operator, literal| matching(schema, column, operator, literal);
        // Where it is true, and whether it is false of all other keys rather than unknown.
        let (keys, is_decided) = match node {
            Node::Compare(_, operator, literal) => {
                let keys = keys_of(*operator, literal)?;
                (keys, literal.value != Value::Null)
            }
            Node::In(_, literals) => {
                let each = literals.iter().map(|one| keys_of(Operator::Equal, one));
                let has_null = literals.iter().any(|one| one.value == Value::Null);
                (KeySet::union(each.collect::<Result<_>>()?), !has_null)
            }
            _ => (KeySet::default(), true),
        };
        let keys = match (negated, is_decided) {
            (false, _) => keys,
            (true, true) => keys.complement(),
            (true, false) => KeySet::default(),
        };
        let mut text = String::new();
        node.write(&mut text, negated)
            .expect("a string takes any text");
        let nulls = matches!(node, Node::IsNull(_)) && !negated;
        Ok(Condition::test(column, keys, nulls, shortened(text)))
    }

    /// All of `parts`, or else any. Tests of the same column become one, so that an index sees
    /// both ends of a range.
    pub fn join(parts: Vec<Condition>, all: bool) -> Condition {
        let mut by_column: BTreeMap<usize, Vec<Test>> = BTreeMap::new();
        let mut others = Vec::new();
        let flat = parts.into_iter().flat_map(|part| match (part, all) {
            (Condition::All(inner), true) | (Condition::Any(inner), false) => inner,
            (other, _) => vec![other],
        });
        for part in flat {
            match part {
                Condition::Test(test) => by_column.entry(test.column).or_default().push(*test),
                other => others.push(other),
            }
        }
        let merged = by_column.into_iter();
        let mut parts = Vec::from_iter(merged.map(|(column, tests)| merge(column, tests, all)));
        parts.append(&mut others);
        match (parts.len(), all) {
            (1, _) => parts.remove(0),
            (_, true) => Condition::All(parts),
            (_, false) => Condition::Any(parts),
        }
    }

    /// Picks each test's indexes, and puts first the tests that an index may settle.
    pub fn choose_indexes(&mut self, event_type: &EventType) {
        match self {
            Condition::Test(test) => test.choose_indexes(event_type),
            Condition::All(parts) | Condition::Any(parts) => {
                parts
                    .iter_mut()
                    .for_each(|part| part.choose_indexes(event_type));
                parts.sort_by_key(|part| match part {
                    Condition::Test(test) if test.indexes.contains(&Index::Xor) => 0,
                    Condition::Test(test) => test.indexes.first().map_or(8, |index| *index as u8),
                    _ => 9,
                });
            }
        }
    }

    pub fn tests(&self) -> Vec<&Test> {
        match self {
            Condition::Test(test) => vec![test],
            Condition::All(parts) | Condition::Any(parts) => {
                parts.iter().flat_map(Condition::tests).collect()
            }
        }
    }
}

fn merge(column: usize, tests: Vec<Test>, all: bool) -> Condition {
    let texts = Vec::from_iter(tests.iter().map(|test| test.text.as_str()));
    let text = match (all, texts.len()) {
        (_, 1) => texts.concat(),
        (true, _) => shortened(texts.join(" AND ")),
        (false, _) => format!("({})", shortened(texts.join(" OR "))),
    };
    let of_nulls = tests.iter().filter(|test| test.nulls).count();
    let nulls = of_nulls >= if all { tests.len() } else { 1 };
    let combine = if all {
        KeySet::intersection
    } else {
        KeySet::union
    };
    let keys = combine(tests.into_iter().map(|test| test.keys).collect());
    Condition::test(column, keys, nulls, text)
}

/// The keys of a column for which a comparison is true.
fn matching(
    schema: &Schema,
    column: usize,
    operator: Operator,
    literal: &Literal,
) -> Result<KeySet> {
    if literal.value == Value::Null {
        return Ok(KeySet::default());
    }
    let refusal = |reason: String| Error::bad_value(&schema.column_name(column), reason);
    if let Value::Text(word) = &literal.value
        && literal.is_bare
        && schema.position(word).is_some()
    {
        return Err(refusal(format!(
            "can only be compared with a value, and {word} is a field; quote it if it is meant as text"
        )));
    }
    let class = schema.class(column);
    let Some((at, above)) = place(class, &literal.value) else {
        let holds = match class {
            Class::Bool => "true or false",
            Class::Int | Class::Float => "numbers",
            Class::Datetime => "datetimes such as \"2024-03-01T12:30:00Z\"",
            Class::Text => "text, which is written in quotes",
        };
        let value = shortened(literal.value.to_string());
        return Err(refusal(format!(
            "holds {holds}, and cannot be compared with {value}"
        )));
    };
    Ok(match operator {
        Operator::Equal => KeySet::between(at, above),
        Operator::NotEqual => KeySet::between(at, above).complement(),
        Operator::Less => KeySet::from(at).complement(),
        Operator::LessOrEqual => KeySet::from(above).complement(),
        Operator::Greater => KeySet::from(above),
        Operator::GreaterOrEqual => KeySet::from(at),
    })
}

/// The least key of the class that is not below the value, and the least that is above it. They
/// are the same if no key equals it, as no int equals 2.5.
fn place(class: Class, value: &Value) -> Option<(Key, Key)> {
    let key = match (class, value) {
        (_, Value::Float(float)) if !float.is_finite() => return None,
        (Class::Int, Value::Float(float)) => {
            let above = Key::Number(float.floor() as i128).successor();
            return Some((Key::Number(float.ceil() as i128), above));
        }
        (Class::Float, Value::Int(int)) => {
            let (nearest, int) = (*int as f64, i128::from(*int));
            let number = i128::from(number_of_float(nearest));
            let at = number + i128::from((nearest as i128) < int);
            let above = number + i128::from((nearest as i128) <= int);
            return Some((Key::Number(at), Key::Number(above)));
        }
        (Class::Int, Value::Int(int)) => Key::number(*int),
        (Class::Float, Value::Float(float)) => Key::number(number_of_float(*float)),
        (Class::Bool, Value::Bool(truth)) => Key::Number((*truth).into()),
        (Class::Text, Value::Text(text)) => Key::Text(text.clone().into()),
        (Class::Datetime, _) => Key::number(instant_of(value.borrowed())?.micros()),
        _ => return None,
    };
    let above = key.successor();
    Some((key, above))
}
