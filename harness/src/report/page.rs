//! The report as HTML. Every string that comes from a summary goes through `text`, and none goes
//! into an attribute.

use std::collections::BTreeMap;
use std::fmt::{self, Formatter};

use html_escape::encode_text as text;

use super::record::{Finding, Record};
use super::{Report, trace_path};
use crate::story::{Entry, Kind};
use crate::trace::shell_word;

const HEAD: &str = concat!(
    "<!doctype html>\n<html lang=en>\n<meta charset=utf-8>\n",
    "<meta name=viewport content=\"width=device-width, initial-scale=1\">\n",
    "<meta http-equiv=Content-Security-Policy ",
    "content=\"default-src 'none'; style-src 'unsafe-inline'\">\n",
    "<title>stormkeel report</title>\n<style>\n",
    include_str!("page.css"),
    "</style>\n<h1>stormkeel report</h1>"
);

pub(super) struct Page<'a>(pub &'a Report);

impl fmt::Display for Page<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let report = self.0;
        writeln!(f, "{HEAD}")?;
        totals(f, report)?;
        for warning in &report.warnings {
            writeln!(f, "<p class=warning>{}</p>", text(warning))?;
        }
        for (index, (record, finding, alike)) in report.failures().enumerate() {
            failure(f, record, finding, alike, index == 0)?;
        }
        counts(f, "Faults delivered", &report.faults)?;
        counts(f, "Paths taken", &report.marks)?;
        if !report.unreached.is_empty() {
            let names = Vec::from_iter(report.unreached.iter().cloned()).join(", ");
            writeln!(f, "<p class=warning>Never reached: {}</p>", text(&names))?;
        }
        campaigns(f, report)
    }
}

fn totals(f: &mut Formatter<'_>, report: &Report) -> fmt::Result {
    let verdict = if report.traces.is_empty() {
        "good"
    } else {
        "bad"
    };
    writeln!(f, "<dl class=totals>")?;
    for (class, name, count) in [
        (verdict, "failed seeds", report.failed_seeds),
        ("plain", "seeds", report.seeds),
        ("plain", "operations", report.operations),
        ("plain", "checked recoveries", report.recoveries),
        ("plain", "kinds of fault", report.faults.len() as u64),
        ("plain", "paths unreached", report.unreached.len() as u64),
    ] {
        let count = grouped(count);
        writeln!(f, "<div class={class}><dt>{name}<dd>{count}</div>")?;
    }
    writeln!(f, "</dl>")
}

fn failure(
    f: &mut Formatter<'_>,
    record: &Record,
    finding: &Finding,
    alike: u64,
    open: bool,
) -> fmt::Result {
    let (violation, seed) = (&finding.violation, finding.seed);
    let (invariant, workload) = (violation.invariant, title(record));
    writeln!(f, "<section><h2><code>{invariant}</code> is broken")?;
    write!(f, "<small>{}, seed {seed}", text(&workload))?;
    if alike > 0 {
        write!(f, " and {} more alike", grouped(alike))?;
    }
    writeln!(f, "; operations left: {}</small></h2>", finding.operations)?;

    let trace = shell_word(&trace_path(record, finding));
    writeln!(f, "<dl class=facts>")?;
    writeln!(f, "<dt>expected<dd>{}</dd>", text(&violation.expected))?;
    writeln!(f, "<dt>found<dd>{}</dd>", text(&violation.found))?;
    writeln!(f, "<dt>trace<dd>{}</dd></dl>", text(&trace))?;
    if !finding.timeline.is_empty() {
        writeln!(f, "<pre>{}</pre>", text(&finding.story.join("\n")))?;
        let open = if open { " open" } else { "" };
        writeln!(
            f,
            "<details{open}><summary>Timeline of tasks and file calls</summary>"
        )?;
        timeline(f, &finding.timeline)?;
        writeln!(f, "</details>")?;
    }
    writeln!(f, "</section>")
}

/// Each task has a lane, with a dot wherever it acts.
fn timeline(f: &mut Formatter<'_>, entries: &[Entry]) -> fmt::Result {
    let mut lanes = Vec::new();
    for task in entries.iter().filter_map(|entry| entry.task.as_ref()) {
        if !lanes.contains(&task) {
            lanes.push(task);
        }
    }
    write!(
        f,
        "<div class=scroll><table class=timeline><thead><tr><th class=number>step"
    )?;
    for lane in &lanes {
        write!(f, "<th class=lane>{}", text(lane))?;
    }
    writeln!(f, "<th>event<tbody>")?;
    for entry in entries {
        let step = entry.step.map(|step| step.to_string()).unwrap_or_default();
        write!(f, "<tr class={}><td class=number>{step}", class(entry.kind))?;
        for lane in &lanes {
            let acts = entry.task.as_ref() == Some(lane);
            write!(f, "<td class=lane>{}", if acts { "●" } else { "" })?;
        }
        write!(f, "<td class=event>{}", text(&entry.text))?;
        if let Some(fate) = &entry.fate {
            write!(f, " <mark>{}</mark>", text(fate))?;
        }
        writeln!(f)?;
    }
    writeln!(f, "</table></div>")
}

fn class(kind: Kind) -> &'static str {
    match kind {
        Kind::Start => "start",
        Kind::Operation => "operation",
        Kind::Acknowledged => "acknowledged",
        Kind::Look => "look",
        Kind::Change => "change",
        Kind::Sync => "sync",
        Kind::Lost | Kind::Loss => "lost",
        Kind::Fault => "fault",
        Kind::Crash | Kind::Finding => "crash",
    }
}

fn counts(f: &mut Formatter<'_>, title: &str, counts: &BTreeMap<String, u64>) -> fmt::Result {
    writeln!(f, "<h2>{title}</h2>")?;
    if counts.is_empty() {
        return writeln!(f, "<p>None.</p>");
    }
    writeln!(f, "<dl class=counts>")?;
    for (name, count) in counts {
        writeln!(f, "<div><dt>{}<dd>{}</div>", text(name), grouped(*count))?;
    }
    writeln!(f, "</dl>")
}

fn campaigns(f: &mut Formatter<'_>, report: &Report) -> fmt::Result {
    writeln!(
        f,
        "<h2>Campaigns</h2><div class=scroll><table class=campaigns>"
    )?;
    write!(f, "<thead><tr><th>workload<th>faults<th>shard")?;
    for name in ["first seed", "seeds", "recoveries", "failed", "seconds"] {
        write!(f, "<th class=number>{name}")?;
    }
    writeln!(f, "<th>in the totals<tbody>")?;
    for (record, counts) in &report.records {
        let (scope, (index, count)) = (&record.scope, record.scope.shard);
        write!(f, "<tr><td>{}", text(&title(record)))?;
        write!(f, "<td>{}<td>{index}/{count}", text(&scope.faults))?;
        for number in [
            scope.first_seed,
            record.seeds,
            record.recoveries,
            record.failed_seeds,
        ] {
            write!(f, "<td class=number>{}", grouped(number))?;
        }
        let counts = if *counts { "yes" } else { "<mark>no</mark>" };
        writeln!(f, "<td class=number>{:.1}<td>{counts}", record.seconds)?;
    }
    writeln!(
        f,
        "</table></div><p>Digest: <code>{}</code></p>",
        report.digest
    )
}

fn title(record: &Record) -> String {
    match &record.sabotage {
        Some(sabotage) => format!("{} with {sabotage}", record.workload),
        None => record.workload.clone(),
    }
}

/// With commas between the thousands.
fn grouped(number: u64) -> String {
    match number {
        ..1000 => number.to_string(),
        _ => format!("{},{:03}", grouped(number / 1000), number % 1000),
    }
}
