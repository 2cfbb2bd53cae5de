//! Which column of a file feeds which field of an event type, and how a row becomes an event.

use anyhow::{Context, Result, bail};
use stormkeel_stores::events::{Error, Kind, MAX_EVENT_BYTES, Schema, Timestamp, ValueRef};

use crate::import::typing::{CellReader, Survey};
use crate::import::{Reader, Row, excerpt, find_column};

/// The names under which a query finds the context and the time with no field of their own.
const BUILT_IN: [&str; 2] = ["context_id", "timestamp"];

pub struct Mapping<'a> {
    survey: &'a Survey,
    /// What the type will be.
    pub schema: Schema,
    /// By field. One that the file lacks has none.
    fields: Vec<Option<Feed>>,
    context: Feed,
    time: Feed,
    /// The field that holds the time too, which saves reading it twice.
    time_field: Option<usize>,
}

struct Feed {
    column: usize,
    reader: CellReader,
}

impl Feed {
    fn new(survey: &Survey, column: usize, kind: &Kind, notes: &mut Vec<String>) -> Result<Feed> {
        let reader = survey.reader(column, kind, notes)?;
        Ok(Feed { column, reader })
    }

    #[inline]
    fn read<'a>(&'a self, row: Row<'a>, cells: &[Option<usize>]) -> Result<ValueRef<'a>> {
        cells[self.column].map_or(Ok(ValueRef::Null), |index| self.reader.read(row, index))
    }
}

impl<'a> Mapping<'a> {
    /// `stored` is the type, if it is defined. `context` and `time` are columns.
    pub fn new(
        survey: &'a Survey,
        name: &str,
        stored: Option<&Schema>,
        [context, time]: [usize; 2],
        notes: &mut Vec<String>,
    ) -> Result<Mapping<'a>> {
        let mut schema = stored.cloned().unwrap_or_else(|| Schema::new(name));
        let mut sources = sources(survey, &schema)?;
        for (index, column) in survey.columns().iter().enumerate() {
            let is_own = index == context || index == time;
            let is_void = (column.is_stray() || stored.is_some()) && survey.is_empty(index);
            let is_built_in = [context, time]
                .into_iter()
                .zip(BUILT_IN)
                .any(|pair| pair == (index, column.name()));
            if sources.contains(&Some(index))
                || (is_void && !is_own)
                || (is_built_in && stored.is_some())
            {
                continue;
            }
            if stored.is_some() && !is_own {
                bail!(
                    "{name} has no field for column {} ({}); add an optional one with DEFINE, or import under another --type",
                    index + 1,
                    excerpt(column.name())
                );
            }
            let kind = if index == time {
                Kind::Datetime
            } else {
                survey.infer(index, notes)?
            };
            schema = match stored.is_some() || survey.has_gaps(index, &kind) {
                true => schema.optional(column.name(), kind),
                false => schema.required(column.name(), kind),
            };
            sources.push(Some(index));
        }
        schema.check()?;

        let mut fields = Vec::new();
        for (field, source) in schema.fields().iter().zip(&sources) {
            let feed = source.map(|column| Feed::new(survey, column, field.kind(), notes));
            fields.push(feed.transpose()?);
        }
        let mut pairs = schema.fields().iter().zip(&sources);
        let time_field = pairs
            .position(|(field, source)| *source == Some(time) && *field.kind() == Kind::Datetime);
        let mapping = Mapping {
            context: Feed::new(survey, context, &Kind::String, &mut Vec::new())?,
            time: Feed::new(survey, time, &Kind::Datetime, &mut Vec::new())?,
            survey,
            schema,
            fields,
            time_field,
        };
        if survey.has_gaps(context, &Kind::String) {
            let column = excerpt(survey.columns()[context].name());
            notes.push(format!(
                "rows with no {column} are stored under the empty context"
            ));
        }
        Ok(mapping)
    }

    /// Whether the survey has shown that every row makes an event of an inferred type.
    pub fn is_sure(&self) -> bool {
        let mut feeds = self.fields.iter().flatten().chain([&self.time]);
        feeds.all(|feed| feed.reader.is_sure())
            && !self.survey.has_gaps(self.time.column, &Kind::Datetime)
            && self.survey.longest_row_bytes() < MAX_EVENT_BYTES / 4
    }

    /// Gives `take` each row as a context, a time and the values of the fields.
    pub fn for_each(
        &self,
        reader: &mut Reader,
        mut take: impl FnMut(&str, Timestamp, &mut [ValueRef<'_>]) -> Result<()>,
    ) -> Result<u64> {
        reader.rewind()?;
        let (mut cells, mut rows) = (Vec::new(), 0);
        while let Some(row) = reader.next_row()? {
            self.survey.locate(row, &mut cells)?;
            let mut values = Vec::with_capacity(self.fields.len());
            for feed in &self.fields {
                values.push(match feed {
                    Some(feed) => feed.read(row, &cells)?,
                    None => ValueRef::Null,
                });
            }
            let time = match self.time_field {
                Some(field) => values[field],
                None => self.time.read(row, &cells)?,
            };
            let ValueRef::Datetime(time) = time else {
                bail!(
                    "{}: the time is missing",
                    self.place(row, &cells, self.time.column)
                );
            };
            let context = match self.context.read(row, &cells)? {
                ValueRef::Text(context) => context,
                _ => "",
            };
            take(context, time, &mut values).map_err(|error| self.blame(error, row, &cells))?;
            rows += 1;
        }
        if rows != self.survey.rows() {
            bail!("the file changed while it was read");
        }
        Ok(rows)
    }

    /// Adds where in the file the event went wrong, if the file is at fault.
    fn blame(&self, error: anyhow::Error, row: Row<'_>, cells: &[Option<usize>]) -> anyhow::Error {
        let place = match error.downcast_ref() {
            Some(Error::BadValue { field: name, .. }) => {
                let mut feeds = self.schema.fields().iter().zip(&self.fields);
                let feed = feeds.find(|(field, _)| field.name() == name);
                let feed = feed.and_then(|(_, feed)| feed.as_ref());
                feed.map(|feed| self.place(row, cells, feed.column))
            }
            Some(Error::Invalid { .. }) => None,
            _ => return error,
        };
        error.context(place.unwrap_or_else(|| format!("line {}", row.line())))
    }

    fn place(&self, row: Row<'_>, cells: &[Option<usize>], column: usize) -> String {
        let name = excerpt(self.survey.columns()[column].name());
        cells[column].map_or(format!("line {}, field {name}", row.line()), |index| {
            row.place(index)
        })
    }
}

/// The column of each field. Exact names are matched first, so that no column feeds two fields.
fn sources(survey: &Survey, schema: &Schema) -> Result<Vec<Option<usize>>> {
    let columns = survey.columns();
    let exact = |name: &str| columns.iter().position(|column| column.name() == name);
    let mut sources = Vec::from_iter(schema.fields().iter().map(|field| exact(field.name())));
    for (at, field) in schema.fields().iter().enumerate() {
        match find_column(columns, field.name()) {
            Ok(column) if !sources.contains(&Some(column)) => sources[at] = Some(column),
            Err(error) if !field.is_optional() => {
                return Err(error).context(format!(
                    "{} requires the field {:?}",
                    schema.name(),
                    field.name()
                ));
            }
            _ => {}
        }
    }
    Ok(sources)
}
