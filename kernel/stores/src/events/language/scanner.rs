//! Takes words, strings and punctuation off the front of a statement, and says where it is stuck.
//!
//! No word is reserved: what a word means depends on where the parser asks for it.

use super::Literal;
use crate::events::error::{Error, Result, shortened};
use crate::events::{MAX_STATEMENT_BYTES, Value};

/// How many characters an error shows on each side of its place.
const EXCERPT_CHARS: usize = 60;

#[derive(Clone, Copy)]
pub struct Scanner<'a> {
    text: &'a str,
    /// The start of the next token, past any blanks and comments.
    at: usize,
}

impl<'a> Scanner<'a> {
    pub fn new(text: &'a str) -> Result<Scanner<'a>> {
        if text.len() > MAX_STATEMENT_BYTES {
            return Err(Error::invalid(format!(
                "the statement is too large: {} bytes, and the limit is {MAX_STATEMENT_BYTES}",
                text.len()
            )));
        }
        let mut scanner = Scanner { text, at: 0 };
        scanner.advance(0);
        Ok(scanner)
    }

    pub fn is_at_end(&self) -> bool {
        self.rest().is_empty()
    }

    /// The next word, which is empty before anything else.
    pub fn word(&self) -> &'a str {
        let ends = |letter: char| letter.is_whitespace() || "()[]{},;=<>!\"'`".contains(letter);
        let rest = self.rest();
        &rest[..rest.find(ends).unwrap_or(rest.len())]
    }

    pub fn is_at_keyword(&self, keyword: &str) -> bool {
        self.word().eq_ignore_ascii_case(keyword)
    }

    pub fn is_at_name(&self) -> bool {
        !self.word().is_empty() || self.rest().starts_with(['"', '\'', '`'])
    }

    /// Takes the keyword if it is next.
    pub fn keyword(&mut self, keyword: &str) -> bool {
        let is_next = self.is_at_keyword(keyword);
        if is_next {
            self.advance(keyword.len());
        }
        is_next
    }

    /// Takes the punctuation if it is next.
    pub fn symbol(&mut self, symbol: &str) -> bool {
        let is_next = self.rest().starts_with(symbol);
        if is_next {
            self.advance(symbol.len());
        }
        is_next
    }

    pub fn expect_keyword(&mut self, keyword: &str) -> Result<()> {
        match self.keyword(keyword) {
            true => Ok(()),
            false => Err(self.expected(keyword)),
        }
    }

    pub fn expect_symbol(&mut self, symbol: &str) -> Result<()> {
        match self.symbol(symbol) {
            true => Ok(()),
            false => Err(self.expected(&format!("`{symbol}`"))),
        }
    }

    /// A word, or text in quotes.
    pub fn name(&mut self, what: &str) -> Result<String> {
        self.name_ending_at(self.word(), what)
    }

    /// The name of a member of an object, and its colon.
    pub fn member(&mut self) -> Result<String> {
        let word = self.word().split(':').next().unwrap_or_default();
        let name = self.name_ending_at(word, "the name of a field")?;
        self.expect_symbol(":")?;
        Ok(name)
    }

    pub fn count(&mut self) -> Result<u64> {
        let word = self.word();
        let count = word.parse().map_err(|_| self.expected("a whole number"))?;
        self.advance(word.len());
        Ok(count)
    }

    pub fn literal(&mut self) -> Result<Literal> {
        let word = self.word();
        let value = match word.to_ascii_lowercase().as_str() {
            "null" => Value::Null,
            "true" => Value::Bool(true),
            "false" => Value::Bool(false),
            _ if is_number(word) => match (word.parse(), word.parse::<f64>()) {
                (Ok(int), _) => Value::Int(int),
                (_, Ok(float)) if float.is_finite() => Value::Float(float),
                _ => return Err(self.error("this number is out of range")),
            },
            _ => {
                let (value, is_bare) = (self.name("a value")?.into(), !word.is_empty());
                return Ok(Literal { value, is_bare });
            }
        };
        self.advance(word.len());
        Ok(value.into())
    }

    /// Items between commas, up to and with `close`. The opening bracket has been taken.
    pub fn list<T>(
        &mut self,
        close: &str,
        mut item: impl FnMut(&mut Self) -> Result<T>,
    ) -> Result<Vec<T>> {
        let mut items = Vec::new();
        while !self.symbol(close) {
            if !items.is_empty() && !self.symbol(",") {
                return Err(self.expected(&format!("`,` or `{close}`")));
            }
            items.push(item(self)?);
        }
        Ok(items)
    }

    /// Whether more brackets open than close from here on, outside any string.
    pub fn leaves_bracket_open(mut self) -> bool {
        let mut depth = 0;
        while let Some(next) = self.rest().chars().next() {
            if self.is_at_name() {
                if self.name("a name").is_err() {
                    return false;
                }
                continue;
            }
            depth += i64::from("([{".contains(next)) - i64::from(")]}".contains(next));
            self.advance(next.len_utf8());
        }
        depth > 0
    }

    pub fn expected(&self, what: &str) -> Error {
        let found = match (self.word(), self.rest().chars().next()) {
            (_, None) => "the end".to_owned(),
            ("", Some(next)) => format!("`{next}`"),
            (word, _) => format!("`{}`", shortened(word.escape_debug().to_string())),
        };
        self.error(format!("expected {what}, and found {found}"))
    }

    pub fn error(&self, reason: impl Into<String>) -> Error {
        let at = self.at.min(self.text.trim_end().len());
        let (before, after) = self.text.split_at(at);
        let line = before.rsplit('\n').next().unwrap_or_default();
        let column = line.chars().count();
        let shown = |letter: char| if letter.is_control() { ' ' } else { letter };
        let left = line.chars().skip(column.saturating_sub(EXCERPT_CHARS));
        let right = after.lines().next().unwrap_or_default().chars();
        let text = String::from_iter(left.chain(right.take(EXCERPT_CHARS)).map(shown));
        Error::Syntax {
            line: before.matches('\n').count() + 1,
            column: column + 1,
            reason: reason.into(),
            excerpt: format!("  {text}\n  {}^", " ".repeat(column.min(EXCERPT_CHARS))),
        }
    }

    fn rest(&self) -> &'a str {
        &self.text[self.at..]
    }

    fn advance(&mut self, bytes: usize) {
        let mut rest = self.rest()[bytes..].trim_start();
        while rest.starts_with("--") {
            rest = rest
                .split_once('\n')
                .map_or("", |(_, next)| next.trim_start());
        }
        self.at = self.text.len() - rest.len();
    }

    fn name_ending_at(&mut self, word: &str, what: &str) -> Result<String> {
        match self.rest().chars().next() {
            Some('"') => self.json_string(),
            Some(quote @ ('\'' | '`')) => self.sql_string(quote),
            _ if word.is_empty() => Err(self.expected(what)),
            _ => {
                self.advance(word.len());
                Ok(word.to_owned())
            }
        }
    }

    fn json_string(&mut self) -> Result<String> {
        let mut strings = serde_json::Deserializer::from_str(self.rest()).into_iter();
        let Some(Ok(text)) = strings.next() else {
            return Err(
                self.error("this string is never closed, or has an escape that JSON has not")
            );
        };
        self.advance(strings.byte_offset());
        Ok(text)
    }

    /// Within it, the quote is written twice.
    fn sql_string(&mut self, quote: char) -> Result<String> {
        let (mut text, mut rest) = (String::new(), &self.rest()[1..]);
        while let Some((before, after)) = rest.split_once(quote) {
            text.push_str(before);
            let Some(after_pair) = after.strip_prefix(quote) else {
                self.advance(self.rest().len() - after.len());
                return Ok(text);
            };
            text.push(quote);
            rest = after_pair;
        }
        Err(self.error("this string is never closed"))
    }
}

/// A code with a leading zero is no number.
fn is_number(word: &str) -> bool {
    match word.strip_prefix(['-', '+']).unwrap_or(word).as_bytes() {
        [b'0', b'0'..=b'9', ..] => false,
        [b'0'..=b'9' | b'.', ..] => word.parse::<f64>().is_ok(),
        _ => false,
    }
}
