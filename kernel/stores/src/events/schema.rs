//! Event types: their fields, what those accept, and how a type may grow.
//!
//! A schema only ever widens, so whatever was valid once stays valid.

use std::collections::BTreeSet;
use std::fmt;

use super::error::{Error, Result, shortened};
use super::key::Class;
use super::language::Name;
use super::value::quoted;
use super::{MAX_FIELDS, MAX_NAME_BYTES, MAX_VARIANTS, Timestamp, Value, ValueRef};

/// The columns that every event has, before those of its fields.
pub(super) const BUILT_IN: [&str; 4] = ["event_id", "event_type", "context_id", "timestamp"];
pub(super) const ID: usize = 0;
pub(super) const TYPE: usize = 1;
pub(super) const CONTEXT: usize = 2;
pub(super) const TIME: usize = 3;

/// What a field holds.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Kind {
    /// A whole number of 64 bits.
    Int,
    /// A finite number of 64 bits. It accepts ints.
    Float,
    /// True or false.
    Bool,
    /// Any text.
    String,
    /// One of these texts.
    Enum(Vec<String>),
    /// An instant. It accepts ISO 8601 text, and ints as seconds since 1970.
    Datetime,
}

/// One field of a [`Schema`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Field {
    name: String,
    kind: Kind,
    optional: bool,
}

/// An event type, for [`EventStore::define`](super::EventStore::define). It prints as the `DEFINE`
/// statement that makes it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Schema {
    name: String,
    fields: Vec<Field>,
}

impl Kind {
    pub(super) fn class(&self) -> Class {
        match self {
            Kind::Int => Class::Int,
            Kind::Float => Class::Float,
            Kind::Bool => Class::Bool,
            Kind::String | Kind::Enum(_) => Class::Text,
            Kind::Datetime => Class::Datetime,
        }
    }

    pub(super) fn word(&self) -> &'static str {
        match self {
            Kind::Int => "int",
            Kind::Float => "float",
            Kind::Bool => "bool",
            Kind::String => "string",
            Kind::Enum(_) => "enum",
            Kind::Datetime => "datetime",
        }
    }

    /// The kind that `word` gives, unless it is an enum.
    pub(super) fn named(word: &str) -> Option<Kind> {
        Some(match word.to_ascii_lowercase().as_str() {
            "int" | "integer" => Kind::Int,
            "float" | "double" => Kind::Float,
            "bool" | "boolean" => Kind::Bool,
            "string" | "text" => Kind::String,
            "datetime" | "timestamp" | "date" => Kind::Datetime,
            _ => return None,
        })
    }
}

impl Field {
    /// Its name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// What it holds.
    pub fn kind(&self) -> &Kind {
        &self.kind
    }

    /// Whether it may be null or left out.
    pub fn is_optional(&self) -> bool {
        self.optional
    }

    /// The value as this field would store it, or why it cannot.
    #[inline]
    pub(super) fn accept<'a>(&self, value: ValueRef<'a>) -> Result<ValueRef<'a>> {
        match (&self.kind, value) {
            (Kind::Int, ValueRef::Int(_))
            | (Kind::Bool, ValueRef::Bool(_))
            | (Kind::String, ValueRef::Text(_))
            | (Kind::Datetime, ValueRef::Datetime(_)) => Ok(value),
            (_, ValueRef::Null) if self.optional => Ok(value),
            _ => self.convert(value).ok_or_else(|| self.refusal(value)),
        }
    }

    fn convert<'a>(&self, value: ValueRef<'a>) -> Option<ValueRef<'a>> {
        const EXACT: f64 = (1_u64 << 53) as f64;
        match (&self.kind, value) {
            // Adding zero turns a negative zero into the one that zones keep.
            (Kind::Float, ValueRef::Float(float)) if float.is_finite() => {
                Some(ValueRef::Float(float + 0.0))
            }
            (Kind::Float, ValueRef::Int(int)) => Some(ValueRef::Float(int as f64)),
            (Kind::Int, ValueRef::Float(float)) if float.fract() == 0.0 && float.abs() < EXACT => {
                Some(ValueRef::Int(float as i64))
            }
            (Kind::Enum(variants), ValueRef::Text(text)) => {
                variants.iter().any(|one| one == text).then_some(value)
            }
            (Kind::Datetime, _) => instant_of(value).map(ValueRef::Datetime),
            _ => None,
        }
    }

    #[cold]
    fn refusal(&self, value: ValueRef<'_>) -> Error {
        let wanted = match &self.kind {
            _ if value == ValueRef::Null => {
                return Error::bad_value(&self.name, "is required, and has no value");
            }
            Kind::Int => "a whole number of up to 64 bits".to_owned(),
            Kind::Float => "a finite number".to_owned(),
            Kind::Bool => "true or false".to_owned(),
            Kind::String => "a string".to_owned(),
            Kind::Enum(variants) => format!("one of {}", shortened(format!("{variants:?}"))),
            Kind::Datetime => "a datetime such as \"2024-03-01T12:30:00Z\"".to_owned(),
        };
        let found = shortened(Value::from(value).to_string());
        Error::bad_value(&self.name, format!("takes {wanted}, and not {found}"))
    }

    fn check(&self) -> Result<()> {
        check_name("a field", &self.name)?;
        let name = &self.name;
        if (name.strip_prefix('_')).is_some_and(|rest| BUILT_IN.contains(&rest)) {
            let reason = format!("the name {name} is kept for a built-in column; rename the field");
            return Err(Error::invalid(reason));
        }
        let Kind::Enum(variants) = &self.kind else {
            return Ok(());
        };
        if !(1..=MAX_VARIANTS).contains(&variants.len()) {
            let reason = format!("must have 1 to {MAX_VARIANTS} variants, or be a string");
            return Err(Error::bad_value(name, reason));
        }
        match first_repeat(variants.iter()) {
            Some(twice) => Err(Error::bad_value(name, format!("lists {twice:?} twice"))),
            None => Ok(()),
        }
    }

    fn covers(&self, old: &Field) -> bool {
        let same_kind = match (&self.kind, &old.kind) {
            (Kind::Enum(new), Kind::Enum(old)) => old.iter().all(|variant| new.contains(variant)),
            (new, old) => new == old,
        };
        same_kind && (self.optional || !old.optional)
    }
}

/// Prints what it holds, as `DEFINE` writes it.
impl fmt::Display for Field {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&self.kind, self.optional) {
            (Kind::Enum(variants), optional) => {
                let mut texts = Vec::from_iter(variants.iter().map(|variant| quoted(variant)));
                texts.extend(optional.then(|| "null".to_owned()));
                write!(f, "[{}]", texts.join(", "))
            }
            (kind, true) => write!(f, "\"{} | null\"", kind.word()),
            (kind, false) => write!(f, "\"{}\"", kind.word()),
        }
    }
}

impl Schema {
    /// A type with no fields yet.
    pub fn new(name: impl Into<String>) -> Schema {
        let (name, fields) = (name.into(), Vec::new());
        Schema { name, fields }
    }

    /// Adds a field that every event must have.
    #[must_use]
    pub fn required(self, name: impl Into<String>, kind: Kind) -> Schema {
        self.with(name.into(), kind, false)
    }

    /// Adds a field that may be null or left out.
    #[must_use]
    pub fn optional(self, name: impl Into<String>, kind: Kind) -> Schema {
        self.with(name.into(), kind, true)
    }

    /// The name of the type.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Its fields, in the order in which they were first defined.
    pub fn fields(&self) -> &[Field] {
        &self.fields
    }

    /// Checks the names and the limits, as defining it does.
    pub fn check(&self) -> Result<()> {
        check_name("an event type", &self.name)?;
        if self.fields.len() > MAX_FIELDS {
            let (name, count) = (&self.name, self.fields.len());
            let reason = format!("{name} has {count} fields, and the limit is {MAX_FIELDS}");
            return Err(Error::invalid(reason));
        }
        self.fields.iter().try_for_each(Field::check)?;
        match first_repeat(self.fields.iter().map(|field| &field.name)) {
            Some(twice) => Err(Error::bad_value(twice, "is defined twice")),
            None => Ok(()),
        }
    }

    pub(super) fn with(mut self, name: String, kind: Kind, optional: bool) -> Schema {
        self.fields.push(Field {
            name,
            kind,
            optional,
        });
        self
    }

    /// This schema once it is defined again as `new`. Fields that `new` leaves out stay.
    pub(super) fn widened(&self, new: &Schema) -> Result<Schema> {
        let mut widened = self.clone();
        for field in &new.fields {
            let reason = match widened.fields.iter_mut().find(|old| old.name == field.name) {
                Some(old) if field.covers(old) => {
                    *old = field.clone();
                    continue;
                }
                Some(old) => format!(
                    "is defined as {old}, and can only become optional or gain variants, not {field}"
                ),
                None if !field.optional => {
                    "is new, so it must be optional: earlier events do not have it".to_owned()
                }
                None if BUILT_IN.contains(&field.name()) => {
                    "would hide the built-in column of that name; rename it".to_owned()
                }
                None => {
                    widened.fields.push(field.clone());
                    continue;
                }
            };
            return Err(Error::bad_value(&field.name, reason));
        }
        widened.check()?;
        Ok(widened)
    }

    pub(super) fn position(&self, name: &str) -> Option<usize> {
        self.fields.iter().position(|field| field.name == name)
    }

    pub(super) fn column_count(&self) -> usize {
        BUILT_IN.len() + self.fields.len()
    }

    pub(super) fn class(&self, column: usize) -> Class {
        match column {
            ID => Class::Int,
            TYPE | CONTEXT => Class::Text,
            TIME => Class::Datetime,
            _ => self.fields[column - BUILT_IN.len()].kind.class(),
        }
    }

    /// A built-in column gets an underscore if a field has its name.
    pub(super) fn column_name(&self, column: usize) -> String {
        match BUILT_IN.get(column) {
            Some(name) if self.position(name).is_some() => format!("_{name}"),
            Some(name) => (*name).to_owned(),
            None => self.fields[column - BUILT_IN.len()].name.clone(),
        }
    }

    /// The column that a query means. An exact name wins, and otherwise letter case does not count.
    pub(super) fn column(&self, name: &str) -> Result<usize> {
        let exact = self.position(name).map(|index| BUILT_IN.len() + index);
        let plain = name.strip_prefix('_').unwrap_or(name);
        if let Some(column) = exact.or(BUILT_IN.iter().position(|own| *own == plain)) {
            return Ok(column);
        }
        let names = Vec::from_iter((0..self.column_count()).map(|at| self.column_name(at)));
        let mut similar = (0..names.len()).filter(|at| names[*at].eq_ignore_ascii_case(name));
        match (similar.next(), similar.next()) {
            (Some(column), None) => Ok(column),
            _ => Err(self.unknown(name, names)),
        }
    }

    pub(super) fn unknown(&self, name: &str, known: Vec<String>) -> Error {
        Error::UnknownField {
            event_type: self.name.clone(),
            name: shortened(name.to_owned()),
            known,
        }
    }
}

impl fmt::Display for Schema {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let fields = self.fields.iter();
        let fields =
            Vec::from_iter(fields.map(|field| format!("{}: {field}", quoted(&field.name))));
        let (name, fields) = (Name(&self.name), fields.join(", "));
        write!(f, "DEFINE {name} FIELDS {{{fields}}}")
    }
}

/// The instant that a value stands for: itself, ISO 8601 text, or seconds since 1970.
pub(super) fn instant_of(value: ValueRef<'_>) -> Option<Timestamp> {
    match value {
        ValueRef::Datetime(instant) => Some(instant),
        ValueRef::Text(text) => text.parse().ok(),
        ValueRef::Int(seconds) => Timestamp::from_micros(seconds.checked_mul(1_000_000)?),
        _ => None,
    }
}

pub(super) fn check_name(what: &str, name: &str) -> Result<()> {
    if (1..=MAX_NAME_BYTES).contains(&name.len()) && !name.contains('\0') {
        return Ok(());
    }
    let name = shortened(format!("{name:?}"));
    Err(Error::invalid(format!(
        "{name} cannot name {what}: a name has 1 to {MAX_NAME_BYTES} bytes, none of them zero"
    )))
}

fn first_repeat<'a>(mut names: impl Iterator<Item = &'a String>) -> Option<&'a String> {
    let mut seen = BTreeSet::new();
    names.find(|name| !seen.insert(*name))
}
