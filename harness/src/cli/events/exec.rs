//! `events exec`: statements from an argument, from standard input, or at a prompt.
//!
//! The database is opened read-only until a statement has to write.

use std::io::{self, BufRead, IsTerminal, Read, Write};

use anyhow::{Context, Result, bail};
use stormkeel::Db;
use stormkeel_stores::events::{Error, EventStore, MAX_STATEMENT_BYTES, Statement};

use super::{Tuning, print};
use crate::cli::directory::WritableDirectory;
use crate::cli::rows::Listing;
use crate::cli::{Outcome, Output, note};

const AFTER_HELP: &str = r#"Statements:
  DEFINE signup FIELDS {"plan": ["free", "pro"], "country": "string", "age": "int | null"}
  STORE signup FOR user-42 [AT "2024-03-01T12:00:00Z"] PAYLOAD {"plan": "pro", "country": "US"}
  QUERY signup [FOR user-42] [SINCE "2024-01-01"] [RETURN [plan]] [WHERE ...]
      [COUNT | SUM f | AVG f | MIN f | MAX f] [BY f] [ORDER BY f [DESC]] [LIMIT n]
  REPLAY [signup] FOR user-42 [SINCE "2024-01-01"]
  REMEMBER QUERY ... AS name [KEEP n ROWS | KEEP n DAYS]
  SHOW name | FORGET name | EXPLAIN QUERY ...
  LIST TYPES | LIST REMEMBERED | DESCRIBE signup | FLUSH

WHERE has =, !=, <, <=, >, >=, IN (a, b), IS NULL, NOT, AND, OR and brackets. On standard input a
statement ends at a semicolon, or with its line unless a bracket is open.

Examples:
  stormkeel events exec data 'QUERY flight WHERE origin = "JFK" AVG dep_delay BY carrier'
  stormkeel events exec data --format jsonl 'REPLAY FOR N14228'
  stormkeel events exec data < statements.txt"#;

#[derive(clap::Args)]
#[command(after_help = AFTER_HELP)]
pub struct Exec {
    #[command(flatten)]
    directory: WritableDirectory,

    /// One statement, or several between semicolons. With none they come from standard input
    statement: Option<String>,

    #[command(flatten)]
    listing: Listing,

    #[command(flatten)]
    tuning: Tuning,
}

struct Session<'a> {
    command: &'a Exec,
    open: Option<(EventStore, Db)>,
}

impl Exec {
    pub fn run(self, output: &mut Output) -> Result<Outcome> {
        let mut session = Session {
            command: &self,
            open: None,
        };
        match self.statement.as_deref() {
            None | Some("-") if output.wants_json() => {
                bail!(
                    "--json prints one object, so give one statement as an argument, or use --format jsonl"
                )
            }
            None | Some("-") => session.read_statements(output)?,
            Some(text) => {
                let statements = Statement::parse_all(text)?;
                if statements.is_empty() || (statements.len() > 1 && output.wants_json()) {
                    bail!("give one statement; `stormkeel help events exec` lists them");
                }
                session.run_all(&statements, output)?;
            }
        }
        session.close()?;
        Ok(Outcome::Success)
    }
}

impl Session<'_> {
    /// A script stops at its first error. A prompt reports it, and goes on.
    fn read_statements(&mut self, output: &mut Output) -> Result<()> {
        let is_prompt = io::stdin().is_terminal();
        if is_prompt {
            note("One statement a line; `help` lists them, and Ctrl-D ends.");
        }
        let mut lines_read = 0;
        loop {
            let first_line = lines_read + 1;
            let Some(text) = read_statement(is_prompt, &mut lines_read)? else {
                return Ok(());
            };
            match text.trim().to_ascii_lowercase().as_str() {
                "exit" | "quit" => return Ok(()),
                "help" => {
                    note(AFTER_HELP);
                    continue;
                }
                _ => {}
            }
            let ending = match Statement::parse_all(&text) {
                Ok(statements) => self.run_all(&statements, output),
                Err(error) => Err(error.into()),
            };
            output.flush()?;
            match ending {
                Ok(()) => {}
                Err(error) if is_prompt => note(format_args!("error: {error:#}")),
                Err(error) => return Err(placed(error, first_line)),
            }
        }
    }

    fn run_all(&mut self, statements: &[Statement], output: &mut Output) -> Result<()> {
        for statement in statements {
            let reply = self.store_for(statement)?.run(statement)?;
            print::reply(statement, reply, self.command.listing, output)?;
        }
        Ok(())
    }

    fn store_for(&mut self, statement: &Statement) -> Result<&EventStore> {
        let directory = &self.command.directory;
        let is_writable = matches!(&self.open, Some((_, db)) if !db.is_read_only());
        let opened = match statement {
            _ if is_writable => None,
            Statement::Define(schema) => {
                schema.check()?;
                Some(directory.open_or_create()?)
            }
            Statement::Store(_)
            | Statement::Remember(..)
            | Statement::Forget(_)
            | Statement::Flush => Some(directory.open_existing()?),
            // Beside another writer, or on a full disk, the new rows are shown without being stored.
            Statement::Show(_) => directory.open_existing().ok(),
            _ => None,
        };
        let db = match (opened, self.open.take()) {
            (Some(db), _) => db,
            (None, Some(open)) => {
                let (store, db) = self.open.insert(open);
                db.refresh()?;
                return Ok(store);
            }
            (None, None) => directory.open_read_only()?,
        };
        Ok(&self.open.insert((self.command.tuning.open(&db)?, db)).0)
    }

    fn close(self) -> Result<()> {
        let Some((store, db)) = self.open else {
            return Ok(());
        };
        store
            .settle()
            .context("the events are stored, but could not be sealed")?;
        Ok(db.close()?)
    }
}

/// Reads lines until no bracket is open.
fn read_statement(is_prompt: bool, lines_read: &mut usize) -> Result<Option<String>> {
    let mut text = String::new();
    loop {
        if is_prompt {
            let prompt = if text.is_empty() {
                "events> "
            } else {
                "   ...> "
            };
            io::stderr().write_all(prompt.as_bytes())?;
        }
        // One byte past the limit is enough for the parser to refuse it.
        let room = (MAX_STATEMENT_BYTES + 1).saturating_sub(text.len());
        let mut line = Vec::new();
        let read = io::stdin()
            .lock()
            .take(room as u64)
            .read_until(b'\n', &mut line);
        if read.context("could not read standard input")? == 0 {
            return Ok((!text.is_empty()).then_some(text));
        }
        *lines_read += 1;
        let Ok(line) = str::from_utf8(&line) else {
            bail!(
                "line {lines_read}: the text is not UTF-8, or is past the limit of {MAX_STATEMENT_BYTES} bytes"
            );
        };
        text.push_str(line.trim_start_matches('\u{FEFF}'));
        let may_close =
            text.len() == line.len() || line.contains([')', ']', '}']) || *lines_read == 1;
        if may_close && !Statement::is_unfinished(&text) {
            return Ok(Some(text));
        }
    }
}

/// Names the line of the script, of which the parser saw only a part.
fn placed(mut error: anyhow::Error, first_line: usize) -> anyhow::Error {
    match error.downcast_mut() {
        Some(Error::Syntax { line, .. }) => {
            *line += first_line - 1;
            error
        }
        _ => error.context(format!("line {first_line}")),
    }
}
