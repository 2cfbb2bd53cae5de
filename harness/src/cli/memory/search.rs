//! `memory search` and `memory candidates`.

use std::path::PathBuf;

use anyhow::{Context, Result, anyhow};
use serde_json::Value;
use stormkeel_stores::memory::{Error, Hit, Id, MemoryStore, Query, Refusal};

use super::fields::{id_value, parse_id, parse_time, parse_vector};
use super::open_reader;
use crate::cli::directory::Directory;
use crate::cli::input::file_name;
use crate::cli::rows::{Format, Listing};
use crate::cli::{Outcome, Output, note};
use crate::import::{self, Options, Reader};

/// No line of numbers holds this byte, so each is one cell.
const NO_DELIMITER: u8 = 0x1F;

#[derive(clap::Args)]
#[command(after_help = "\
With --format jsonl or --json there is one object for each query, with `ids` and `scores`, best
first. A table has one row for each hit. Under l2 the score is a distance, so lower is better.

Examples:
  stormkeel memory search data --queries queries.jsonl --top 5
  echo '[0.1, 0.9]' | stormkeel memory search data --queries - --format jsonl
  stormkeel memory search data --queries queries.jsonl --where user=ada --from 2025-01-01")]
pub struct Search {
    #[command(flatten)]
    directory: Directory,

    /// A file with one JSON array of numbers a line, or `-` for standard input
    #[arg(long, value_name = "FILE")]
    queries: PathBuf,

    /// How many entries to find for each query
    #[arg(long, value_name = "N", default_value_t = 10)]
    top: usize,

    /// Consider every entry, so that none of the truly nearest is missed
    #[arg(long)]
    exact: bool,

    /// How many candidates to keep; more are slower and miss fewer [default: 64]
    #[arg(long, value_name = "N", conflicts_with = "exact")]
    ef: Option<usize>,

    /// Only entries with this metadata, or an array that holds it. A value that reads as JSON is
    /// JSON: n=7 is the number, and n='"7"' the text
    #[arg(long = "where", value_name = "NAME=VALUE", value_parser = parse_condition)]
    conditions: Vec<(String, Value)>,

    /// Only entries from this time on
    #[arg(long, value_name = "TIME", value_parser = parse_time, allow_negative_numbers = true)]
    from: Option<i64>,

    /// Only entries before this time
    #[arg(long, value_name = "TIME", value_parser = parse_time, allow_negative_numbers = true)]
    to: Option<i64>,

    #[command(flatten)]
    listing: Listing,
}

impl Search {
    pub fn run(self, output: &mut Output) -> Result<Outcome> {
        let name = file_name(&self.queries);
        let vectors = self.read_queries().with_context(|| name.clone())?;
        let store = open_reader(&self.directory)?;
        // A search for nothing only checks its vector, so a bad line is found before any output.
        for (line, vector) in &vectors {
            match store.search(&Query::new(vector, 0)) {
                Err(Error::Refused { cause, .. }) => Err(anyhow!("{name}: line {line}: {cause}"))?,
                other => drop(other?),
            }
        }
        if store.dimension()?.is_none() {
            note("note: the store has no embeddings to search");
        }

        let by_query = output.wants_json() || self.listing.format == Format::Jsonl;
        let mut rows = match by_query {
            true => self.listing.begin(output, &["query", "ids", "scores"])?,
            false => {
                let columns = ["query", "rank", "id", "score", "content"];
                self.listing.begin(output, &columns)?
            }
        };
        for (number, (_, vector)) in (1_u64..).zip(&vectors) {
            let hits = store.search(&self.query(vector))?;
            if by_query {
                let ids = hits.iter().map(|hit| id_value(hit.id)).collect();
                let scores = hits.iter().map(|hit| hit.score).collect();
                rows.push(&[number.into(), ids, scores])?;
            } else {
                for (rank, hit) in (1_u64..).zip(hits) {
                    let [id, score, content] = cells(&store, hit, self.listing, false)?;
                    rows.push(&[number.into(), rank.into(), id, score, content])?;
                }
            }
            if rows.is_closed() {
                break;
            }
        }
        rows.finish()?;
        Ok(Outcome::Success)
    }

    fn query<'a>(&self, vector: &'a [f32]) -> Query<'a> {
        let mut query = Query::new(vector, self.top).exact(self.exact);
        if let Some(ef) = self.ef {
            query = query.ef(ef);
        }
        if let Some(from) = self.from {
            query = query.between(from..);
        }
        if let Some(to) = self.to {
            query = query.between(..to);
        }
        for (name, value) in &self.conditions {
            query = query.matching(name, value.clone());
        }
        query
    }

    /// Each vector with its line.
    fn read_queries(&self) -> Result<Vec<(u64, Vec<f32>)>> {
        let options = Options {
            input_format: Some(import::Format::Csv),
            delimiter: Some(NO_DELIMITER),
            no_header: true,
            no_quotes: true,
            ..Options::default()
        };
        let mut reader = Reader::open(&self.queries, &options)?;
        let mut vectors = Vec::new();
        while let Some(row) = reader.next_row()? {
            let vector = parse_vector(row.cell(0));
            let vector = vector.with_context(|| format!("line {}", row.line()))?;
            vectors.push((row.line(), vector));
        }
        Ok(vectors)
    }
}

#[derive(clap::Args)]
#[command(after_help = "Examples:
  stormkeel memory candidates data 7 --top 5")]
pub struct Candidates {
    #[command(flatten)]
    directory: Directory,

    /// The entry that the edges would start at
    #[arg(value_parser = parse_id)]
    id: Id,

    /// How many entries to find
    #[arg(long, value_name = "N", default_value_t = 10)]
    top: usize,

    #[command(flatten)]
    listing: Listing,
}

impl Candidates {
    pub fn run(self, output: &mut Output) -> Result<Outcome> {
        let store = open_reader(&self.directory)?;
        let (hits, outcome) = match store.edge_candidates(self.id, self.top) {
            Err(Error::Refused {
                cause: cause @ Refusal::NoSuchEntry(_),
                ..
            }) => {
                note(cause);
                (Vec::new(), Outcome::Finding)
            }
            other => (other?, Outcome::Success),
        };
        let is_json = output.wants_json();
        let mut rows = self.listing.begin(output, &["id", "score", "content"])?;
        for hit in hits {
            rows.push(&cells(&store, hit, self.listing, is_json)?)?;
        }
        rows.finish()?;
        Ok(outcome)
    }
}

/// A table is for reading, so its scores have six digits.
fn cells(store: &MemoryStore, hit: Hit, listing: Listing, is_json: bool) -> Result<[Value; 3]> {
    let score = match listing.format == Format::Table && !is_json {
        true => format!("{:.5e}", hit.score).parse()?,
        false => hit.score,
    };
    let content = store.get(hit.id)?.map(|entry| entry.content);
    Ok([id_value(hit.id), score.into(), content.into()])
}

fn parse_condition(text: &str) -> Result<(String, Value)> {
    let (name, value) = text.split_once('=').context("write NAME=VALUE")?;
    let value = serde_json::from_str(value).unwrap_or_else(|_| value.into());
    Ok((name.to_owned(), value))
}
