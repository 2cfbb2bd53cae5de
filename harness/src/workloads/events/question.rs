//! A query as the workload knows it. The store gets only its text.

use std::fmt;

use serde::{Deserialize, Serialize};
use serde_json::Value as Json;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Question {
    pub r#type: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub context: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub since: Option<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub returned: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub filter: Option<Filter>,
    /// An aggregate, and its field.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub figure: Option<(Figure, Option<String>)>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub by: Option<String>,
    /// A column of the result or a field, and whether the order descends.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub order: Option<(String, bool)>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub limit: Option<usize>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Figure {
    Count,
    Sum,
    Avg,
    Min,
    Max,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Filter {
    /// A field, an operator and a value.
    Compare(String, String, Json),
    In(String, Vec<Json>),
    IsNull(String),
    Not(Box<Filter>),
    And(Box<Filter>, Box<Filter>),
    Or(Box<Filter>, Box<Filter>),
}

impl Question {
    /// The name of the aggregate's column.
    pub fn figure_name(&self) -> Option<String> {
        let (figure, field) = self.figure.as_ref()?;
        let suffix = field
            .as_ref()
            .map_or(String::new(), |field| format!("_{field}"));
        Some(format!("{figure:?}").to_lowercase() + &suffix)
    }

    pub fn simpler(&self) -> Vec<Question> {
        let changes: [fn(&mut Question); 7] = [
            |one| one.filter = None,
            |one| (one.figure, one.by, one.order) = (None, None, None),
            |one| one.order = None,
            |one| one.limit = None,
            |one| one.context = None,
            |one| one.since = None,
            |one| one.returned.clear(),
        ];
        let mut all = Vec::from_iter(changes.map(|change| {
            let mut simpler = self.clone();
            change(&mut simpler);
            simpler
        }));
        all.extend(
            self.filter
                .iter()
                .flat_map(Filter::parts)
                .map(|part| Question {
                    filter: Some(part.clone()),
                    ..self.clone()
                }),
        );
        all.retain(|simpler| simpler != self);
        all
    }
}

impl fmt::Display for Question {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "QUERY {}", self.r#type)?;
        if let Some(context) = &self.context {
            write!(f, " FOR {context:?}")?;
        }
        if let Some(since) = &self.since {
            write!(f, " SINCE {since:?}")?;
        }
        if self.figure.is_none() {
            write!(f, " RETURN [{}]", self.returned.join(", "))?;
        }
        if let Some(filter) = &self.filter {
            write!(f, " WHERE {filter}")?;
        }
        if let Some((figure, field)) = &self.figure {
            write!(f, " {figure:?} {}", field.as_deref().unwrap_or_default())?;
        }
        if let Some(by) = &self.by {
            write!(f, " BY {by}")?;
        }
        if let Some((column, descending)) = &self.order {
            write!(
                f,
                " ORDER BY {column}{}",
                if *descending { " DESC" } else { "" }
            )?;
        }
        self.limit.map_or(Ok(()), |rows| write!(f, " LIMIT {rows}"))
    }
}

impl Filter {
    fn parts(&self) -> Vec<&Filter> {
        match self {
            Filter::Not(inner) => vec![inner],
            Filter::And(left, right) | Filter::Or(left, right) => vec![left, right],
            _ => Vec::new(),
        }
    }

    pub fn fields(&self) -> Vec<&String> {
        match self {
            Filter::Compare(field, ..) | Filter::In(field, _) | Filter::IsNull(field) => {
                vec![field]
            }
            _ => self.parts().into_iter().flat_map(Filter::fields).collect(),
        }
    }

    /// With only the brackets that precedence calls for, so that the parser's is tested.
    fn within(&self, tightness: u8) -> String {
        let (own, text) = match self {
            Filter::Or(left, right) => (0, format!("{} OR {}", left.within(0), right.within(0))),
            Filter::And(left, right) => (1, format!("{} AND {}", left.within(1), right.within(1))),
            Filter::Not(inner) => (2, format!("NOT {}", inner.within(2))),
            Filter::Compare(field, operator, value) => (2, format!("{field} {operator} {value}")),
            Filter::IsNull(field) => (2, format!("{field} IS NULL")),
            Filter::In(field, values) => {
                let values = Vec::from_iter(values.iter().map(Json::to_string));
                (2, format!("{field} IN ({})", values.join(", ")))
            }
        };
        if own < tightness {
            format!("({text})")
        } else {
            text
        }
    }
}

impl fmt::Display for Filter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.within(0))
    }
}
