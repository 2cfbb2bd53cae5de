//! One row of an imported file, as an entry and its edges.

use anyhow::{Context, Result, bail, ensure};
use serde::Deserialize;
use serde_json::Value;
use stormkeel_stores::memory::{Draft, Edge, Id, Metadata};

use super::fields::{parse_id, parse_vector, timestamp_ns};
use crate::import::{Cells, Typed, excerpt};

pub const DEFAULT_RELATION: &str = "related";

pub const TYPED: Typed = Typed {
    numbers: &["confidence"],
    times: &["timestamp"],
    trims: false,
};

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
    pub fn read(mut cells: Cells<'_>) -> Result<Imported> {
        let content = cells.optional("content", Ok)?;
        let embedding = cells.optional("embedding", parse_vector)?;
        ensure!(
            content.is_some() || embedding.is_some() || cells.has_table_column("content"),
            "{}: an entry needs a `content` or an `embedding`",
            cells.line()
        );
        let mut imported = Imported {
            id: cells.optional("id", parse_id)?,
            timestamp_ns: cells.time("timestamp", timestamp_ns)?,
            has_embedding: embedding.is_some(),
            others: Vec::new(),
            edges: cells.optional("edges", parse_edges)?.unwrap_or_default(),
            least_bytes: content.map_or(0, str::len) + embedding.as_deref().map_or(0, size_of_val),
            draft: Draft::default(),
        };

        let context_hash = cells.optional("context_hash", parse_hash)?;
        let confidence = cells.number("confidence")?.map(|number| number as f32);
        let mut draft = Draft::new(content.unwrap_or_default());
        draft = set(draft, embedding, Draft::embedding);
        draft = set(draft, imported.timestamp_ns, Draft::timestamp_ns);
        draft = set(draft, context_hash, Draft::context_hash);
        draft = set(draft, confidence, Draft::confidence);
        draft = set(draft, cells.optional("status", Ok)?, Draft::status);
        for (name, value) in imported.metadata(cells)? {
            draft = draft.metadata(name, value);
        }
        imported.draft = draft;
        Ok(imported)
    }

    /// The field `metadata`, with all the cells that have not been asked for.
    fn metadata(&mut self, mut cells: Cells<'_>) -> Result<Metadata> {
        let metadata = cells.optional("metadata", parse_metadata)?;
        let (mut metadata, row) = (metadata.unwrap_or_default(), cells.row());
        for index in cells.unused() {
            let (name, text) = (row.columns()[index].name(), row.cell(index));
            let value = match row.is_literal(index) {
                true => parse_json(text).with_context(|| row.place(index))?,
                false => text.into(),
            };
            if metadata.insert(name.to_owned(), value).is_some() {
                bail!("{}: the metadata has this name too", row.place(index));
            }
            self.others.push(name.to_owned());
        }
        Ok(metadata)
    }

    pub fn take_edges(&mut self, from: Id) -> impl Iterator<Item = Edge> {
        let edges = self.edges.drain(..);
        edges.map(move |(to, relation, weight)| Edge::new(from, to, relation, weight))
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
