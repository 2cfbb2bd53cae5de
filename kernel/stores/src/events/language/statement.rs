//! The statements of the language, and their grammar around that of a query.

use std::str::FromStr;
use std::time::Duration;

use super::parser::{CLAUSES, instant, query};
use super::scanner::Scanner;
use super::{Query, Replay};
use crate::events::error::{Error, Result};
use crate::events::{Kind, NewEvent, Retention, Schema, Value};

const UNITS: [(&str, u64); 4] = [
    ("SECOND", 1),
    ("MINUTE", 60),
    ("HOUR", 3600),
    ("DAY", 86_400),
];

/// One statement, for [`EventStore::run`](crate::events::EventStore::run). It parses from text.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Statement {
    /// `DEFINE type FIELDS {...}`
    Define(Schema),
    /// `STORE type FOR context [AT time] PAYLOAD {...}`
    Store(NewEvent),
    /// `QUERY type ...`
    Query(Query),
    /// `EXPLAIN QUERY ...`
    Explain(Query),
    /// `REPLAY [type] FOR context [SINCE time]`
    Replay(Replay),
    /// `REMEMBER QUERY ... AS name [KEEP ...]`
    Remember(String, Query, Retention),
    /// `SHOW name`
    Show(String),
    /// `FORGET name`
    Forget(String),
    /// `LIST TYPES`
    ListTypes,
    /// `LIST REMEMBERED`
    ListRemembered,
    /// `DESCRIBE type`
    Describe(String),
    /// `FLUSH`
    Flush,
}

impl Statement {
    /// The statements of a text, in which semicolons part them.
    pub fn parse_all(text: &str) -> Result<Vec<Statement>> {
        let (mut scanner, mut all) = (Scanner::new(text)?, Vec::new());
        while !scanner.is_at_end() {
            if !scanner.symbol(";") {
                all.push(terminated(&mut scanner)?);
            }
        }
        Ok(all)
    }

    /// Whether the text leaves a bracket open, so that a prompt should ask for another line.
    pub fn is_unfinished(text: &str) -> bool {
        Scanner::new(text).is_ok_and(Scanner::leaves_bracket_open)
    }
}

impl FromStr for Statement {
    type Err = Error;

    fn from_str(text: &str) -> Result<Statement> {
        let mut scanner = Scanner::new(text)?;
        let statement = terminated(&mut scanner)?;
        match scanner.is_at_end() {
            true => Ok(statement),
            false => Err(scanner.expected("the end, after one statement")),
        }
    }
}

fn terminated(scanner: &mut Scanner<'_>) -> Result<Statement> {
    let statement = statement(scanner)?;
    match statement {
        _ if scanner.is_at_end() || scanner.symbol(";") => Ok(statement),
        Statement::Query(_) | Statement::Explain(_) => Err(scanner.expected(CLAUSES)),
        _ => Err(scanner.expected("the end")),
    }
}

fn statement(scanner: &mut Scanner<'_>) -> Result<Statement> {
    const REMEMBERED: &str = "the name of a remembered query";
    Ok(if scanner.is_at_keyword("QUERY") {
        Statement::Query(query(scanner)?)
    } else if scanner.keyword("EXPLAIN") {
        Statement::Explain(query(scanner)?)
    } else if scanner.keyword("DEFINE") {
        Statement::Define(schema(scanner)?)
    } else if scanner.keyword("STORE") {
        Statement::Store(event(scanner)?)
    } else if scanner.keyword("REPLAY") {
        Statement::Replay(replay(scanner)?)
    } else if scanner.keyword("REMEMBER") {
        let query = query(scanner)?;
        scanner.expect_keyword("AS")?;
        Statement::Remember(scanner.name("a name")?, query, retention(scanner)?)
    } else if scanner.keyword("SHOW") {
        Statement::Show(scanner.name(REMEMBERED)?)
    } else if scanner.keyword("FORGET") {
        Statement::Forget(scanner.name(REMEMBERED)?)
    } else if scanner.keyword("DESCRIBE") {
        Statement::Describe(scanner.name("the name of an event type")?)
    } else if scanner.keyword("FLUSH") {
        Statement::Flush
    } else if !scanner.keyword("LIST") {
        return Err(scanner.expected(
            "DEFINE, STORE, QUERY, EXPLAIN, REPLAY, REMEMBER, SHOW, FORGET, LIST, DESCRIBE or FLUSH",
        ));
    } else if scanner.keyword("TYPES") {
        Statement::ListTypes
    } else if scanner.keyword("REMEMBERED") {
        Statement::ListRemembered
    } else {
        return Err(scanner.expected("TYPES or REMEMBERED"));
    })
}

fn schema(scanner: &mut Scanner<'_>) -> Result<Schema> {
    let schema = Schema::new(scanner.name("the name of an event type")?);
    scanner.expect_keyword("FIELDS")?;
    scanner.expect_symbol("{")?;
    let fields = scanner.list("}", |scanner| Ok((scanner.member()?, kind(scanner)?)))?;
    let add = |schema: Schema, (name, (kind, optional))| schema.with(name, kind, optional);
    Ok(fields.into_iter().fold(schema, add))
}

/// What a field holds, and whether it is optional.
fn kind(scanner: &mut Scanner<'_>) -> Result<(Kind, bool)> {
    if scanner.symbol("[") {
        let variants = scanner.list("]", |scanner| {
            let start = *scanner;
            match scanner.literal()?.value {
                Value::Text(variant) => Ok(Some(variant)),
                Value::Null => Ok(None),
                _ => Err(start.expected("a variant in quotes, or null")),
            }
        })?;
        let optional = variants.contains(&None);
        return Ok((
            Kind::Enum(variants.into_iter().flatten().collect()),
            optional,
        ));
    }
    let start = *scanner;
    let text = scanner.name("a type, or a list of variants")?;
    let mut words = Vec::from_iter(text.split('|').map(str::trim));
    let optional = words.len() == 2;
    words.retain(|word| !word.eq_ignore_ascii_case("null"));
    let kind = match words[..] {
        [word] => Kind::named(word),
        _ => None,
    };
    kind.map(|kind| (kind, optional)).ok_or_else(|| {
        start.error(
            "expected \"int\", \"float\", \"bool\", \"string\" or \"datetime\", perhaps as in \"int | null\", or a list of variants",
        )
    })
}

fn event(scanner: &mut Scanner<'_>) -> Result<NewEvent> {
    let event_type = scanner.name("the name of an event type")?;
    scanner.expect_keyword("FOR")?;
    let mut event = NewEvent::new(event_type, scanner.name("a context")?);
    if scanner.keyword("AT") {
        event = event.at(instant(scanner)?);
    }
    scanner.expect_keyword("PAYLOAD")?;
    scanner.expect_symbol("{")?;
    let members = scanner.list("}", |scanner| Ok((scanner.member()?, scanner.literal()?)))?;
    for (name, literal) in members {
        event = event.with(name, literal.value);
    }
    Ok(event)
}

fn replay(scanner: &mut Scanner<'_>) -> Result<Replay> {
    let is_typed = !scanner.is_at_keyword("FOR");
    let event_type = is_typed.then(|| scanner.name("FOR, or the name of an event type"));
    let event_type = event_type.transpose()?;
    scanner.expect_keyword("FOR")?;
    Ok(Replay {
        event_type,
        context: scanner.name("a context")?,
        since: (scanner.keyword("SINCE").then(|| instant(scanner))).transpose()?,
    })
}

fn retention(scanner: &mut Scanner<'_>) -> Result<Retention> {
    if !scanner.keyword("KEEP") {
        return Ok(Retention::All);
    }
    let count = scanner.count()?;
    let mut unit = |word: &str| scanner.keyword(word) || scanner.keyword(&format!("{word}S"));
    if unit("ROW") {
        return Ok(Retention::Rows(count));
    }
    match UNITS.into_iter().find(|(word, _)| unit(word)) {
        Some((_, seconds)) => {
            let age = Duration::from_secs(count.saturating_mul(seconds));
            Ok(Retention::Age(age))
        }
        None => Err(scanner.expected("ROWS, SECONDS, MINUTES, HOURS or DAYS")),
    }
}
