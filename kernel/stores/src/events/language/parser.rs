//! The grammar of a query, by recursive descent. The limit on nesting bounds the recursion.

use std::str::FromStr;

use super::query::KEYWORDS;
use super::scanner::Scanner;
use super::{Aggregate, Filter, Node, Operator, Query};
use crate::events::error::{Error, Result};
use crate::events::schema::instant_of;
use crate::events::{MAX_NESTING, Timestamp};

pub(super) const CLAUSES: &str =
    "FOR, SINCE, RETURN, WHERE, COUNT, SUM, AVG, MIN, MAX, BY, ORDER BY, LIMIT or the end";

impl FromStr for Query {
    type Err = Error;

    fn from_str(text: &str) -> Result<Query> {
        let mut scanner = Scanner::new(text)?;
        let query = query(&mut scanner)?;
        scanner.symbol(";");
        match scanner.is_at_end() {
            true => Ok(query),
            false => Err(scanner.expected(CLAUSES)),
        }
    }
}

/// The clauses may come in any order, each at most once.
pub(super) fn query(scanner: &mut Scanner<'_>) -> Result<Query> {
    scanner.expect_keyword("QUERY")?;
    let mut query = Query::new(scanner.name("the name of an event type")?);
    let mut has_return = false;
    loop {
        let start = *scanner;
        let is_repeat = if scanner.keyword("FOR") {
            query.context.replace(scanner.name("a context")?).is_some()
        } else if scanner.keyword("SINCE") {
            query.since.replace(instant(scanner)?).is_some()
        } else if scanner.keyword("RETURN") {
            scanner.expect_symbol("[")?;
            query.returned = scanner.list("]", |scanner| scanner.name("a field"))?;
            std::mem::replace(&mut has_return, true)
        } else if scanner.keyword("WHERE") {
            query.filter.replace(any_of(scanner, 0)?).is_some()
        } else if scanner.keyword("GROUP") || scanner.is_at_keyword("BY") {
            scanner.expect_keyword("BY")?;
            query.group.replace(scanner.name("a field")?).is_some()
        } else if scanner.keyword("ORDER") {
            scanner.expect_keyword("BY")?;
            let column = scanner.name("a field")?;
            let descending = !scanner.keyword("ASC") && scanner.keyword("DESC");
            query.order.replace((column, descending)).is_some()
        } else if scanner.keyword("LIMIT") {
            query.limit.replace(scanner.count()?).is_some()
        } else if let Some(first) = aggregate(scanner)? {
            query.aggregates.push(first);
            while scanner.symbol(",") {
                let next = aggregate(scanner)?;
                let expected = || scanner.expected("COUNT, SUM, AVG, MIN or MAX");
                query.aggregates.push(next.ok_or_else(expected)?);
            }
            false
        } else {
            return Ok(query);
        };
        if is_repeat {
            return Err(start.error("the query already has this clause"));
        }
    }
}

pub(super) fn instant(scanner: &mut Scanner<'_>) -> Result<Timestamp> {
    let start = *scanner;
    let literal = scanner.literal()?;
    instant_of(literal.value.borrowed()).ok_or_else(|| {
        start.error("expected a datetime such as \"2024-03-01\" or \"2024-03-01T12:30:00+01:00\"")
    })
}

fn aggregate(scanner: &mut Scanner<'_>) -> Result<Option<Aggregate>> {
    let keyword = scanner.word().to_ascii_uppercase();
    let of_field: fn(String) -> Aggregate = match keyword.as_str() {
        "COUNT" => Aggregate::CountOf,
        "SUM" => Aggregate::Sum,
        "AVG" => Aggregate::Avg,
        "MIN" => Aggregate::Min,
        "MAX" => Aggregate::Max,
        _ => return Ok(None),
    };
    scanner.expect_keyword(&keyword)?;
    let bracketed = scanner.symbol("(");
    let is_at_clause = !bracketed && KEYWORDS.iter().any(|one| scanner.is_at_keyword(one));
    let is_bare_count =
        keyword == "COUNT" && (scanner.keyword("*") || is_at_clause || !scanner.is_at_name());
    let aggregate = match is_bare_count {
        true => Aggregate::Count,
        false => of_field(scanner.name("a field")?),
    };
    if bracketed {
        scanner.expect_symbol(")")?;
    }
    Ok(Some(aggregate))
}

fn any_of(scanner: &mut Scanner<'_>, nesting: usize) -> Result<Filter> {
    let mut filter = all_of(scanner, nesting)?;
    while scanner.keyword("OR") {
        filter = filter.or(all_of(scanner, nesting)?);
    }
    Ok(filter)
}

fn all_of(scanner: &mut Scanner<'_>, nesting: usize) -> Result<Filter> {
    let mut filter = term(scanner, nesting)?;
    while scanner.keyword("AND") {
        filter = filter.and(term(scanner, nesting)?);
    }
    Ok(filter)
}

fn term(scanner: &mut Scanner<'_>, nesting: usize) -> Result<Filter> {
    let start = *scanner;
    let is_negation = scanner.keyword("NOT");
    if !is_negation && !scanner.symbol("(") {
        return comparison(scanner);
    }
    if nesting == MAX_NESTING {
        let reason = format!("brackets and NOT are nested deeper than the limit of {MAX_NESTING}");
        return Err(start.error(reason));
    }
    if is_negation {
        return Ok(!term(scanner, nesting + 1)?);
    }
    let filter = any_of(scanner, nesting + 1)?;
    match scanner.symbol(")") {
        true => Ok(filter),
        false => Err(scanner.expected("AND, OR or `)`")),
    }
}

fn comparison(scanner: &mut Scanner<'_>) -> Result<Filter> {
    let name = scanner.name("a field")?;
    let mut operators = Operator::SPELLINGS.into_iter();
    if let Some((_, operator)) = operators.find(|(symbol, _)| scanner.symbol(symbol)) {
        let literal = scanner.literal()?;
        return Ok(Filter::leaf(Node::Compare(name, operator, literal)));
    }
    let is_null_test = scanner.keyword("IS");
    let negated = scanner.keyword("NOT");
    let node = if is_null_test {
        scanner.expect_keyword("NULL")?;
        Node::IsNull(name)
    } else if scanner.keyword("IN") {
        scanner.expect_symbol("(")?;
        Node::In(name, scanner.list(")", Scanner::literal)?)
    } else if negated {
        return Err(scanner.expected("IN"));
    } else {
        return Err(scanner.expected("=, !=, <, <=, >, >=, IN or IS NULL"));
    };
    let filter = Filter::leaf(node);
    Ok(if negated { !filter } else { filter })
}
