//! One row of an imported file, as an entry and its edges.

use anyhow::{Context, Result, bail, ensure};
use serde::Deserialize;
use serde_json::Value;
use stormkeel_stores::memory::{Draft, Edge, Id, Metadata};

use super::fields::{parse_id, parse_time, parse_vector};
use crate::import::{Row, excerpt};

pub const DEFAULT_RELATION: &str = "related";

const FIELDS: [&str; 9] = [
    "id",
    "content",
    "embedding",
    "metadata",
    "timestamp",
    "context_hash",
    "confidence",
    "status",
    "edges",
];

pub struct Imported {
    pub id: Option<Id>,
    pub draft: Draft,
    pub timestamp_ns: Option<i64>,
    pub has_embedding: bool,
    /// The fields that are none of an entry's, and have gone into its metadata.
    pub others: Vec<String>,
    edges: Vec<(Id, String, f32)>,
    /// No more than it takes in a batch.
    pub least_bytes: usize,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct WrittenEdge {
    to: Value,
    relation: Option<String>,
    weight: Option<f32>,
}

impl Imported {
    /// A table cannot tell an empty cell from a missing one, and JSON can.
    pub fn read(row: Row<'_>, is_table: bool) -> Result<Imported> {
        let cells = Cells::sort(row, is_table)?;
        let content = cells.parse("content", |text| Ok(text.to_owned()))?;
        let embedding = cells.parse("embedding", parse_vector)?;
        ensure!(
            content.is_some() || embedding.is_some() || (is_table && cells.has("content")),
            "line {}: an entry needs a `content` or an `embedding`",
            row.line()
        );
        let mut imported = Imported {
            id: cells.parse("id", parse_id)?,
            timestamp_ns: cells.parse("timestamp", parse_time)?,
            has_embedding: embedding.is_some(),
            others: Vec::new(),
            edges: cells.parse("edges", parse_edges)?.unwrap_or_default(),
            least_bytes: content.as_ref().map_or(0, String::len)
                + embedding.as_deref().map_or(0, size_of_val),
            draft: Draft::default(),
        };

        let mut metadata = cells.parse("metadata", parse_metadata)?.unwrap_or_default();
        for &index in &cells.others {
            let (name, text) = (row.columns()[index].name(), row.cell(index));
            let value = match row.is_literal(index) {
                true => parse_json(text).with_context(|| row.place(index))?,
                false => text.into(),
            };
            let is_new = metadata.insert(name.to_owned(), value).is_none();
            ensure!(
                is_new,
                "{}: the metadata has this name too",
                row.place(index)
            );
            imported.others.push(name.to_owned());
        }

        let mut draft = Draft::new(content.unwrap_or_default());
        for (name, value) in metadata {
            draft = draft.metadata(name, value);
        }
        draft = set(draft, embedding, Draft::embedding);
        draft = set(draft, imported.timestamp_ns, Draft::timestamp_ns);
        draft = set(
            draft,
            cells.parse("context_hash", parse_hash)?,
            Draft::context_hash,
        );
        draft = set(
            draft,
            cells.parse("confidence", parse_confidence)?,
            Draft::confidence,
        );
        let status = cells.parse("status", |text| Ok(text.to_owned()))?;
        imported.draft = set(draft, status, Draft::status);
        Ok(imported)
    }

    pub fn take_edges(&mut self, from: Id) -> impl Iterator<Item = Edge> {
        let edges = self.edges.drain(..);
        edges.map(move |(to, relation, weight)| Edge::new(from, to, relation, weight))
    }
}

/// Which cell holds what.
struct Cells<'a> {
    row: Row<'a>,
    is_table: bool,
    fields: [Option<usize>; FIELDS.len()],
    others: Vec<usize>,
}

impl<'a> Cells<'a> {
    fn sort(row: Row<'a>, is_table: bool) -> Result<Cells<'a>> {
        let (mut fields, mut others) = ([None; FIELDS.len()], Vec::new());
        for (index, column) in row.columns().iter().enumerate() {
            let name = column.name().replace([' ', '-'], "_");
            match FIELDS
                .iter()
                .position(|one| one.eq_ignore_ascii_case(&name))
            {
                Some(field) if fields[field].replace(index).is_some() => {
                    bail!("{}: the row has this field twice", row.place(index))
                }
                None if !(is_table && row.cell(index).trim().is_empty()) => others.push(index),
                _ => {}
            }
        }
        Ok(Cells {
            row,
            is_table,
            fields,
            others,
        })
    }

    fn index(&self, name: &str) -> Option<usize> {
        self.fields[FIELDS.iter().position(|field| *field == name)?]
    }

    fn has(&self, name: &str) -> bool {
        self.index(name).is_some()
    }

    fn parse<T>(&self, name: &str, parse: impl Fn(&str) -> Result<T>) -> Result<Option<T>> {
        let row = self.row;
        let is_filled = |&index: &usize| match self.is_table {
            true => !row.cell(index).trim().is_empty(),
            false => !(row.is_literal(index) && row.cell(index) == "null"),
        };
        let parse = |index| parse(row.cell(index)).with_context(|| row.place(index));
        self.index(name).filter(is_filled).map(parse).transpose()
    }
}

fn set<T>(draft: Draft, value: Option<T>, set: impl FnOnce(Draft, T) -> Draft) -> Draft {
    match value {
        Some(value) => set(draft, value),
        None => draft,
    }
}

fn parse_hash(text: &str) -> Result<u64> {
    let hash = text.trim().parse().ok();
    hash.with_context(|| format!("{} is no whole number from 0 to 2^64 - 1", excerpt(text)))
}

fn parse_confidence(text: &str) -> Result<f32> {
    let confidence = text.trim().parse().ok();
    confidence.with_context(|| format!("{} is no number such as 0.75", excerpt(text)))
}

fn parse_metadata(text: &str) -> Result<Metadata> {
    match parse_json(text).context("the metadata must be a JSON object")? {
        Value::Object(metadata) => Ok(metadata),
        _ => bail!("the metadata must be a JSON object, not {}", excerpt(text)),
    }
}

fn parse_edges(text: &str) -> Result<Vec<(Id, String, f32)>> {
    let edges = parse_json(text).and_then(|value| Ok(Vec::<WrittenEdge>::deserialize(value)?));
    let edges = edges.context(r#"edges are written [{"to": 7, "relation": "x", "weight": 1}]"#)?;
    let edges = edges.into_iter().map(|edge| {
        let to = match edge.to {
            Value::String(text) => parse_id(&text)?,
            other => parse_id(&other.to_string())?,
        };
        let relation = edge.relation.unwrap_or_else(|| DEFAULT_RELATION.to_owned());
        Ok((to, relation, edge.weight.unwrap_or(1.0)))
    });
    edges.collect()
}

/// Refuses a whole number that the parser would round.
fn parse_json(text: &str) -> Result<Value> {
    let value = serde_json::from_str(text)?;
    let unescaped = text.replace(r"\\", "").replace(r#"\""#, "");
    let outside_strings = unescaped.split('"').step_by(2);
    let words = outside_strings.flat_map(|part| part.split(|c| " \t\r\n,:[]{}".contains(c)));
    for word in words.filter(|word| word.len() > 18) {
        let is_whole = word.bytes().skip(1).all(|byte| byte.is_ascii_digit());
        let fits = word.parse::<i64>().is_ok() || word.parse::<u64>().is_ok();
        ensure!(
            fits || !is_whole,
            "the number {} needs more than 64 bits, and would be rounded; put it in quotes",
            excerpt(word)
        );
    }
    Ok(value)
}
