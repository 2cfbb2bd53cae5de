//! From sentences to answers: remembers a few notes, reopens the store, and asks it questions.
//!
//! `embed.py`, beside this file, runs the model all-MiniLM-L6-v2.
//!
//! ```sh
//! pip install onnxruntime 'tokenizers>=1' huggingface_hub numpy
//! cargo run -p stormkeel-stores --features memory --example memory_answers -- "Who is on call?"
//! ```

use std::error::Error;
use std::io::Write;
use std::process::{Command, Stdio};

use stormkeel::Db;
use stormkeel_stores::memory::{Batch, Direction, Draft, Id, MemoryStore, Query};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

/// Each note's id, its text, and the note that it follows from.
const NOTES: &[(u64, &str, Option<u64>)] = &[
    (1, "A debug flag was left on in the payment service.", None),
    (2, "Verbose logs filled the disk on Tuesday night.", Some(1)),
    (3, "Customers could not pay for two hours.", Some(2)),
    (4, "The user is allergic to peanuts.", None),
    (5, "The user's flight to Lisbon leaves on Friday.", None),
    (6, "The database team carries the pager this week.", None),
    (7, "The user prefers short answers without emoji.", None),
];

const QUESTIONS: &[&str] = &[
    "Why was checkout down for shoppers?",
    "Which food should I avoid ordering?",
    "When is the trip to Portugal?",
];

fn main() -> Result<()> {
    let asked = Vec::from_iter(std::env::args().skip(1));
    let questions = match asked.is_empty() {
        true => QUESTIONS.to_vec(),
        false => asked.iter().map(String::as_str).collect(),
    };
    let directory = tempfile::tempdir()?;
    remember(&MemoryStore::open(&Db::open(directory.path())?)?)?;

    let store = MemoryStore::open(&Db::open(directory.path())?)?;
    for (question, vector) in questions.iter().zip(embed(&questions)?) {
        println!("{question}");
        for hit in store.search(&Query::new(&vector, 1))? {
            println!("  {} ({:.2})", content(&store, hit.id)?, hit.score);
            for cause in store.walk(hit.id, Direction::Outgoing, 5)? {
                println!("  because: {}", content(&store, cause.id)?);
            }
        }
    }
    Ok(())
}

fn remember(store: &MemoryStore) -> Result<()> {
    let texts = Vec::from_iter(NOTES.iter().map(|note| note.1));
    let mut batch = Batch::new();
    for (&(id, text, cause), vector) in NOTES.iter().zip(embed(&texts)?) {
        let draft = Draft::new(text).id(id).embedding(vector);
        batch.insert(match cause {
            Some(cause) => draft.parent(cause, "caused by", 1.0),
            None => draft,
        });
    }
    store.commit(batch)?;
    Ok(())
}

fn content(store: &MemoryStore, id: Id) -> Result<String> {
    Ok(store.get(id)?.ok_or("the entry is gone")?.content)
}

fn embed(sentences: &[&str]) -> Result<Vec<Vec<f32>>> {
    let mut model = Command::new("python3")
        .arg(concat!(env!("CARGO_MANIFEST_DIR"), "/examples/embed.py"))
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .map_err(|error| format!("could not run python3: {error}"))?;
    let mut input = model.stdin.take().ok_or("the model has no input")?;
    for sentence in sentences {
        writeln!(input, "{}", sentence.replace(['\n', '\r'], " "))?;
    }
    drop(input);
    let output = model.wait_with_output()?;
    if !output.status.success() {
        return Err("embed.py failed; its first lines say what to install".into());
    }
    let lines = str::from_utf8(&output.stdout)?.lines();
    lines.map(|line| Ok(serde_json::from_str(line)?)).collect()
}
