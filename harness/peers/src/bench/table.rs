//! The measurements, and how they compare with the targets.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use crate::engines::Name;
use crate::floor::Way;

/// What stormkeel aims at, as a multiple of the best peer's figure.
#[derive(Clone, Copy, PartialEq)]
pub enum Target {
    AtLeast(f64),
    AtMost(f64),
}

#[derive(Clone, Copy, PartialEq)]
pub struct Row {
    pub title: &'static str,
    pub target: Target,
    /// Whether only the other log-structured engines count as peers.
    pub among_its_kind: bool,
}

#[derive(Default)]
pub struct Samples(Vec<f64>);

impl Samples {
    pub fn push(&mut self, sample: f64) {
        self.0.push(sample);
        self.0.sort_by(f64::total_cmp);
    }

    pub fn median(&self) -> f64 {
        (self.0[self.0.len() / 2] + self.0[(self.0.len() - 1) / 2]) / 2.0
    }
}

/// The median, and half of the range as a share of it.
impl fmt::Display for Samples {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.median() {
            median @ 1e6.. => write!(f, "{:.2} M", median / 1e6)?,
            median @ 1e5.. => write!(f, "{:.0} k", median / 1e3)?,
            median @ 1e4.. => write!(f, "{:.1} k", median / 1e3)?,
            median @ 10.0.. => write!(f, "{median:.0}")?,
            median => write!(f, "{median:.2}")?,
        }
        if let [least, .., most] = self.0[..] {
            write!(f, " ±{:.0}%", 50.0 * (most - least) / self.median())?;
        }
        Ok(())
    }
}

#[derive(Default)]
pub struct Table {
    rows: Vec<(Row, BTreeMap<Name, Samples>)>,
    pub floors: BTreeMap<Way, Samples>,
}

/// stormkeel's median over the best peer's.
pub struct Ratio {
    pub row: Row,
    pub peer: Name,
    pub ratio: f64,
}

impl Ratio {
    pub fn is_met(&self) -> bool {
        match self.row.target {
            Target::AtLeast(least) => self.ratio >= least,
            Target::AtMost(most) => self.ratio <= most,
        }
    }
}

impl Table {
    pub fn add(&mut self, row: Row, name: Name, sample: f64) {
        eprintln!("{}: {name}: {sample:.2}", row.title);
        let index = self
            .rows
            .iter()
            .position(|(known, _)| *known == row)
            .unwrap_or_else(|| {
                self.rows.push((row, BTreeMap::new()));
                self.rows.len() - 1
            });
        self.rows[index].1.entry(name).or_default().push(sample);
    }

    pub fn ratios(&self) -> impl Iterator<Item = Ratio> {
        self.rows
            .iter()
            .filter_map(|(row, cells)| ratio(*row, cells))
    }
}

fn ratio(row: Row, cells: &BTreeMap<Name, Samples>) -> Option<Ratio> {
    let counts =
        |name: Name| name != Name::Stormkeel && (name.is_log_structured() || !row.among_its_kind);
    let peers = cells
        .iter()
        .filter(|(name, _)| counts(**name))
        .map(|(name, samples)| (*name, samples.median()));
    let (peer, best) = match row.target {
        Target::AtLeast(_) => peers.max_by(|a, b| a.1.total_cmp(&b.1))?,
        Target::AtMost(_) => peers.min_by(|a, b| a.1.total_cmp(&b.1))?,
    };
    Some(Ratio {
        row,
        peer,
        ratio: cells.get(&Name::Stormkeel)?.median() / best,
    })
}

/// As Markdown.
impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let names: BTreeSet<Name> = self
            .rows
            .iter()
            .flat_map(|(_, cells)| cells.keys().copied())
            .collect();
        write!(f, "| |")?;
        names.iter().try_for_each(|name| write!(f, " {name} |"))?;
        writeln!(f, " ratio | target |\n|{}", "---|".repeat(names.len() + 3))?;
        for (row, cells) in &self.rows {
            write!(f, "| {} |", row.title)?;
            for name in &names {
                write!(
                    f,
                    " {} |",
                    cells.get(name).map_or(String::new(), Samples::to_string)
                )?;
            }
            let Some(ratio) = ratio(*row, cells) else {
                writeln!(f, " | |")?;
                continue;
            };
            let target = match row.target {
                Target::AtLeast(least) => format!("≥ {least}"),
                Target::AtMost(most) => format!("≤ {most}"),
            };
            let verdict = if ratio.is_met() { "met" } else { "**missed**" };
            writeln!(
                f,
                " {:.2} × {} | {target}, {verdict} |",
                ratio.ratio, ratio.peer
            )?;
        }

        let durable = self
            .rows
            .iter()
            .find(|(row, _)| *row == crate::suites::DURABLE_ONE);
        let own = durable.and_then(|(_, cells)| cells.get(&Name::Stormkeel));
        let highest = self.floors.values().map(Samples::median).reduce(f64::max);
        if let (Some(highest), Some(own)) = (highest, own) {
            writeln!(f, "\n| the sync floor | a second |\n|---|---|")?;
            for (way, samples) in &self.floors {
                writeln!(f, "| {} | {samples} |", way.title())?;
            }
            let share = own.median() / highest;
            let verdict = if share >= 0.9 { "met" } else { "**missed**" };
            writeln!(
                f,
                "\nOn one thread stormkeel reaches {share:.2} of the highest (target ≥ 0.9, {verdict})."
            )?;
        }
        Ok(())
    }
}
