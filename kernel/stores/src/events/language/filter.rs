//! The conditions of `WHERE`. None is nested deeper than the limit, so recursion over one is safe.

use std::fmt;
use std::ops::Not;

use super::Name;
use crate::events::{MAX_NESTING, Value};

/// A condition on an event, with SQL's treatment of nulls: a comparison with null is neither true
/// nor false, and nor is its negation.
///
/// ```
/// use stormkeel_stores::events::field;
///
/// let filter = field("plan").eq("pro").and(!field("age").lt(18).or(field("age").is_null()));
/// assert_eq!(filter.to_string(), r#"plan = "pro" AND NOT (age < 18 OR age IS NULL)"#);
/// ```
#[derive(Clone, Debug, PartialEq)]
pub struct Filter {
    pub(in crate::events) node: Node,
    /// How many brackets and `NOT`s its text has around the innermost comparison.
    nesting: usize,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Node {
    Compare(String, Operator, Literal),
    In(String, Vec<Literal>),
    IsNull(String),
    Not(Box<Node>),
    And(Vec<Node>),
    Or(Vec<Node>),
    /// Stands for whatever was past the limit. The planner refuses it.
    TooDeep,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operator {
    Equal,
    NotEqual,
    Less,
    LessOrEqual,
    Greater,
    GreaterOrEqual,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Literal {
    pub value: Value,
    /// Whether it is text without quotes, which could have been meant as a field.
    pub is_bare: bool,
}

impl Operator {
    /// A spelling comes before those that it starts with.
    pub const SPELLINGS: [(&str, Operator); 8] = [
        ("<=", Operator::LessOrEqual),
        (">=", Operator::GreaterOrEqual),
        ("!=", Operator::NotEqual),
        ("<>", Operator::NotEqual),
        ("==", Operator::Equal),
        ("=", Operator::Equal),
        ("<", Operator::Less),
        (">", Operator::Greater),
    ];

    fn symbol(self) -> &'static str {
        match self {
            Operator::Equal => "=",
            Operator::NotEqual => "!=",
            Operator::Less => "<",
            Operator::LessOrEqual => "<=",
            Operator::Greater => ">",
            Operator::GreaterOrEqual => ">=",
        }
    }
}

impl<T: Into<Value>> From<T> for Literal {
    fn from(value: T) -> Literal {
        let (value, is_bare) = (value.into(), false);
        Literal { value, is_bare }
    }
}

/// Begins a [`Filter`] on a field or a built-in column.
pub fn field(name: impl Into<String>) -> FieldFilter {
    FieldFilter(name.into())
}

/// The left side of a comparison, from [`field`].
#[derive(Clone, Debug)]
pub struct FieldFilter(String);

impl FieldFilter {
    /// `field = value`
    pub fn eq(self, value: impl Into<Value>) -> Filter {
        self.compare(Operator::Equal, value.into())
    }

    /// `field != value`
    pub fn ne(self, value: impl Into<Value>) -> Filter {
        self.compare(Operator::NotEqual, value.into())
    }

    /// `field < value`
    pub fn lt(self, value: impl Into<Value>) -> Filter {
        self.compare(Operator::Less, value.into())
    }

    /// `field <= value`
    pub fn le(self, value: impl Into<Value>) -> Filter {
        self.compare(Operator::LessOrEqual, value.into())
    }

    /// `field > value`
    pub fn gt(self, value: impl Into<Value>) -> Filter {
        self.compare(Operator::Greater, value.into())
    }

    /// `field >= value`
    pub fn ge(self, value: impl Into<Value>) -> Filter {
        self.compare(Operator::GreaterOrEqual, value.into())
    }

    /// `field IN (values)`
    pub fn is_in(self, values: impl IntoIterator<Item = impl Into<Value>>) -> Filter {
        let literals = values.into_iter().map(Literal::from);
        Filter::leaf(Node::In(self.0, literals.collect()))
    }

    /// `field IS NULL`
    pub fn is_null(self) -> Filter {
        Filter::leaf(Node::IsNull(self.0))
    }

    fn compare(self, operator: Operator, value: Value) -> Filter {
        Filter::leaf(Node::Compare(self.0, operator, value.into()))
    }
}

impl Filter {
    /// True where both are.
    #[must_use]
    pub fn and(self, other: Filter) -> Filter {
        let bracketed = |one: &Filter| one.nesting + usize::from(matches!(one.node, Node::Or(_)));
        let nesting = bracketed(&self).max(bracketed(&other));
        let parts = |node| match node {
            Node::And(parts) => parts,
            other => vec![other],
        };
        let mut all = parts(self.node);
        all.extend(parts(other.node));
        Filter::nested(Node::And(all), nesting)
    }

    /// True where either is.
    #[must_use]
    pub fn or(self, other: Filter) -> Filter {
        let nesting = self.nesting.max(other.nesting);
        let parts = |node| match node {
            Node::Or(parts) => parts,
            other => vec![other],
        };
        let mut any = parts(self.node);
        any.extend(parts(other.node));
        Filter::nested(Node::Or(any), nesting)
    }

    pub(super) fn leaf(node: Node) -> Filter {
        Filter { node, nesting: 0 }
    }

    fn nested(node: Node, nesting: usize) -> Filter {
        match nesting {
            ..=MAX_NESTING => Filter { node, nesting },
            _ => Filter::leaf(Node::TooDeep),
        }
    }
}

impl Not for Filter {
    type Output = Filter;

    fn not(self) -> Filter {
        let added = match self.node {
            Node::In(..) | Node::IsNull(_) => 0,
            Node::And(_) | Node::Or(_) => 2,
            _ => 1,
        };
        Filter::nested(Node::Not(Box::new(self.node)), self.nesting + added)
    }
}

impl fmt::Display for Filter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.node.fmt(f)
    }
}

impl Node {
    /// Its text, or that of its negation.
    pub fn write(&self, out: &mut impl fmt::Write, negated: bool) -> fmt::Result {
        let not = if negated { "NOT " } else { "" };
        match self {
            Node::Compare(name, operator, literal) => {
                let (name, symbol) = (Name(name), operator.symbol());
                write!(out, "{not}{name} {symbol} {}", literal.value)
            }
            Node::In(name, literals) => {
                let values = Vec::from_iter(literals.iter().map(|one| one.value.to_string()));
                write!(out, "{} {not}IN ({})", Name(name), values.join(", "))
            }
            Node::IsNull(name) => write!(out, "{} IS {not}NULL", Name(name)),
            Node::Not(inner) => {
                out.write_str(not)?;
                inner.write(out, true)
            }
            Node::And(_) | Node::Or(_) if negated => write!(out, "NOT ({self})"),
            Node::And(parts) => {
                let text = |part: &Node| match part {
                    Node::Or(_) => format!("({part})"),
                    _ => part.to_string(),
                };
                out.write_str(&Vec::from_iter(parts.iter().map(text)).join(" AND "))
            }
            Node::Or(parts) => {
                out.write_str(&Vec::from_iter(parts.iter().map(Node::to_string)).join(" OR "))
            }
            Node::TooDeep => out.write_str("(nested too deeply)"),
        }
    }
}

impl fmt::Display for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.write(f, false)
    }
}
