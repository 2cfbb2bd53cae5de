//! The first pass over a file, and the choices that follow from it.
//!
//! A spelling is settled by the user's flag, else by the column's own cells, else by the file's
//! other columns. Where none of them does, it is not guessed.

use std::collections::BTreeMap;

use anyhow::{Result, bail};
use stormkeel_stores::events::Kind;

use super::evidence::{DECIMALS, Evidence, ORDERS, Sample};
use super::{CellReader, DateOrder, Decimal, Spelling, TimeUnit};
use crate::import::{Column, MAX_COLUMNS, Reader, Row, excerpt};

/// What a whole file shows about its columns. Those of JSON Lines are all the names that occur.
pub struct Survey {
    spelling: Spelling,
    /// That of a table.
    delimiter: Option<char>,
    columns: Vec<Column>,
    by_name: BTreeMap<String, usize>,
    evidence: Vec<Evidence>,
    rows: u64,
    longest_row_bytes: usize,
}

impl Survey {
    /// Reads every row, and rewinds the reader.
    pub fn take(reader: &mut Reader, spelling: &Spelling) -> Result<Survey> {
        let columns = reader.columns().unwrap_or_default().to_vec();
        let mut survey = Survey {
            spelling: spelling.clone(),
            delimiter: reader.detected().delimiter,
            evidence: vec![Evidence::default(); columns.len()],
            by_name: BTreeMap::new(),
            columns,
            rows: 0,
            longest_row_bytes: 0,
        };
        let mut cells = Vec::new();
        while let Some(row) = reader.next_row()? {
            if survey.delimiter.is_none() {
                survey.meet_names(row)?;
            }
            survey.locate(row, &mut cells)?;
            for (evidence, cell) in survey.evidence.iter_mut().zip(&cells) {
                if let Some(index) = cell {
                    evidence.add(row, *index, survey.delimiter.is_some(), spelling);
                }
            }
            survey.rows += 1;
            survey.longest_row_bytes = survey.longest_row_bytes.max(row.record.text.len());
        }
        reader.rewind()?;
        Ok(survey)
    }

    /// The columns, in the order in which they first occur.
    pub fn columns(&self) -> &[Column] {
        &self.columns
    }

    /// How many rows there are.
    pub fn rows(&self) -> u64 {
        self.rows
    }

    /// At least the size of the cells of any one row.
    pub fn longest_row_bytes(&self) -> usize {
        self.longest_row_bytes
    }

    /// Whether a column has no value at all.
    pub fn is_empty(&self, column: usize) -> bool {
        self.evidence[column].filled == 0
    }

    /// Whether some row has no value in a column that is read as `kind`.
    pub fn has_gaps(&self, column: usize, kind: &Kind) -> bool {
        let evidence = &self.evidence[column];
        let is_text = matches!(kind, Kind::String | Kind::Enum(_));
        evidence.filled < self.rows || (evidence.dashes > 0 && !is_text)
    }

    /// Sets `cells` to where the row has each column. Pass the same list for every row.
    #[inline]
    pub fn locate(&self, row: Row<'_>, cells: &mut Vec<Option<usize>>) -> Result<()> {
        if self.delimiter.is_some() {
            cells.extend((cells.len()..self.columns.len()).map(Some));
            return Ok(());
        }
        cells.clear();
        cells.resize(self.columns.len(), None);
        for (index, column) in row.columns().iter().enumerate() {
            let Some(&known) = self.by_name.get(column.name()) else {
                bail!("{}: the file changed while it was read", row.place(index));
            };
            if cells[known].replace(index).is_some() {
                bail!("{}: the object has this name twice", row.place(index));
            }
        }
        Ok(())
    }

    /// The narrowest kind that loses nothing of a column. `notes` hears of a near miss.
    pub fn infer(&self, column: usize, notes: &mut Vec<String>) -> Result<Kind> {
        let evidence = &self.evidence[column];
        let name = excerpt(self.columns[column].name());
        let why_text = if evidence.is_all(evidence.bools) {
            return Ok(Kind::Bool);
        } else if evidence.has_code {
            return Ok(Kind::String);
        } else if evidence.is_all(evidence.numbers) {
            if evidence.mark_misfits.contains(&0) || self.spelling.decimal.is_some() {
                let has_fraction = evidence.has_fraction[self.decimal(column)? as usize];
                return Ok(if has_fraction { Kind::Float } else { Kind::Int });
            }
            "its numbers have both decimal points and decimal commas".to_owned()
        } else if evidence.is_all(evidence.dates) {
            if evidence.order_misfits.contains(&0) || self.spelling.date_order.is_some() {
                return Ok(Kind::Datetime);
            }
            "some of its dates have the day first, and some the month".to_owned()
        } else if let Some(Sample { place, shown }) = &evidence.text
            && evidence.text_has_unit
        {
            format!("{place} has a unit, in {shown}; remove the units to compare it as numbers")
        } else if let Some(Sample { place, shown }) = &evidence.text
            && evidence.numbers.max(evidence.dates) * 2 > evidence.filled
        {
            format!(
                "{place} has {shown}, though most of it is numbers or dates; --null names text that means a missing value"
            )
        } else {
            return Ok(Kind::String);
        };
        notes.push(format!("{name} is read as text, because {why_text}"));
        Ok(Kind::String)
    }

    /// What reads a column as `kind`. `notes` hears of what was detected.
    pub fn reader(
        &self,
        column: usize,
        kind: &Kind,
        notes: &mut Vec<String>,
    ) -> Result<CellReader> {
        let evidence = &self.evidence[column];
        let name = excerpt(self.columns[column].name());
        let mut reader = CellReader::new(kind, &self.spelling, self.delimiter.is_some());
        if matches!(kind, Kind::Int | Kind::Float | Kind::Datetime) {
            reader.decimal = self.decimal(column)?;
            let has_commas = reader.decimal == Decimal::Comma && self.spelling.decimal.is_none();
            if has_commas && self.delimiter != Some(';') {
                notes.push(format!(
                    "{name} is read with decimal commas; --decimal chooses"
                ));
            }
        }
        let is_readable = |count| evidence.is_all(count) || evidence.filled == 0;
        let fits_mark =
            is_readable(evidence.numbers) && evidence.mark_misfits[reader.decimal as usize] == 0;
        reader.is_sure = match kind {
            Kind::String => true,
            Kind::Bool => is_readable(evidence.bools),
            Kind::Float => fits_mark,
            Kind::Int => {
                fits_mark && !evidence.has_fraction[reader.decimal as usize] && !evidence.has_code
            }
            Kind::Datetime => {
                reader.order = self.order(column)?;
                reader.time_unit = self.time_unit(column, notes);
                is_readable(evidence.dates) && evidence.order_misfits[reader.order as usize] == 0
            }
            _ => false,
        };
        if let (Kind::String, Some(Sample { shown, .. })) = (kind, &evidence.spelled_missing)
            && self.spelling.nulls.is_empty()
        {
            notes.push(format!(
                "{shown} in {name} is read as a missing value; --null '' keeps it as text"
            ));
        }
        Ok(reader)
    }

    fn meet_names(&mut self, row: Row<'_>) -> Result<()> {
        for (index, column) in row.columns().iter().enumerate() {
            if self.by_name.contains_key(column.name()) {
                continue;
            }
            if self.columns.len() == MAX_COLUMNS {
                bail!(
                    "{}: the file has more than the limit of {MAX_COLUMNS} names",
                    row.place(index)
                );
            }
            self.by_name
                .insert(column.name().to_owned(), self.columns.len());
            self.columns.push(column.clone());
            self.evidence.push(Evidence::default());
        }
        Ok(())
    }

    fn decimal(&self, column: usize) -> Result<Decimal> {
        let evidence = &self.evidence[column];
        let numeric = self
            .evidence
            .iter()
            .filter(|one| one.is_all(one.numbers) && !one.has_code);
        let of_file = numeric.filter_map(|one| only(&fewest(&one.mark_misfits)));
        let shown = only(&fewest(&evidence.mark_misfits));
        if let Some(decimal) = self.spelling.decimal.or(shown.map(|at| DECIMALS[at])) {
            return Ok(decimal);
        }
        let Some(Sample { place, shown }) = &evidence.number_in_doubt else {
            return Ok(Decimal::Point);
        };
        match only(&Vec::from_iter(of_file)) {
            Some(mark) => Ok(DECIMALS[mark]),
            // Where the decimal mark is a comma, tables are saved with semicolons.
            None if !evidence.has_fraction[Decimal::Comma as usize]
                && self.delimiter != Some(';') =>
            {
                Ok(Decimal::Point)
            }
            None => bail!(
                "{place}: {shown} is ambiguous, for the mark may set apart a fraction or thousands; pass --decimal point (as in 1,234.5) or --decimal comma (as in 1.234,5)"
            ),
        }
    }

    fn order(&self, column: usize) -> Result<DateOrder> {
        if let Some(order) = self.spelling.date_order {
            return Ok(order);
        }
        let evidence = &self.evidence[column];
        let best = fewest(&evidence.order_misfits);
        let is_between_best =
            |left_out: &usize| (0..3).all(|at| at == *left_out || best.contains(&at));
        let mut doubts = (0..3)
            .filter(is_between_best)
            .filter_map(|at| evidence.date_in_doubt[at].as_ref());
        let Some(Sample { place, shown }) = doubts.next() else {
            return Ok(ORDERS[best[0]]);
        };
        let dated = self.evidence.iter().filter(|one| one.is_all(one.dates));
        let of_file = dated.filter_map(|one| only(&fewest(&one.order_misfits)));
        match only(&Vec::from_iter(of_file)).filter(|order| best.contains(order)) {
            Some(order) => Ok(ORDERS[order]),
            None if !evidence.has_undotted_date => Ok(DateOrder::Dmy),
            None => bail!(
                "{place}: {shown} is ambiguous, and no other date shows the order of day and month; pass --date-order dmy (day first), mdy (month first) or ymd"
            ),
        }
    }

    fn time_unit(&self, column: usize, notes: &mut Vec<String>) -> Option<TimeUnit> {
        self.spelling.time_unit.or_else(|| {
            let (least, greatest) = self.evidence[column].span?;
            let unit = TimeUnit::fitting(least, greatest)?;
            let (name, flag) = (excerpt(self.columns[column].name()), format!("{unit:?}"));
            notes.push(format!(
                "{name} is read as with --time-unit {}",
                flag.to_lowercase()
            ));
            Some(unit)
        })
    }
}

/// The places of the least count.
fn fewest(misfits: &[u64]) -> Vec<usize> {
    let least = misfits.iter().min();
    Vec::from_iter((0..misfits.len()).filter(|at| misfits.get(*at) == least))
}

/// The one value that they all have.
fn only(values: &[usize]) -> Option<usize> {
    let first = values.first().copied();
    first.filter(|first| values.iter().all(|value| value == first))
}
