//! The report as HTML. Every string that comes from a summary goes through `text`, and none goes
//! into an attribute.

use std::collections::BTreeMap;
use std::fmt::{self, Formatter};

use html_escape::encode_text as text;

use super::Report;
use crate::record::{Finding, Record};
use crate::story::{Entry, Kind};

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
        if !report.excuses.is_empty() {
            let title = "Excuses used<small>what a fault explains, and so was let pass</small>";
            counts(f, title, &report.excuses)?;
        }
        if report.campaigns > 0 {
            campaigns(f, report)?;
        }
        if report.sweeps > 0 {
            sweeps(f, report)?;
        }
        Ok(())
    }
}

fn totals(f: &mut Formatter<'_>, report: &Report) -> fmt::Result {
    // A sweep may fail before its first point, so a count of none is not enough to be green.
    let verdict = |failed: u64| match failed {
        _ if report.traces.is_empty() => "good",
        0 => "plain",
        _ => "bad",
    };
    let of_campaigns = [
        (
            verdict(report.failed_seeds),
            "failed seeds",
            report.failed_seeds,
        ),
        ("plain", "seeds", report.seeds),
        ("plain", "operations", report.operations),
        ("plain", "paths unreached", report.unreached.len() as u64),
    ];
    let of_sweeps = [
        (
            verdict(report.failed_points),
            "failed points",
            report.failed_points,
        ),
        ("plain", "points swept", report.points),
    ];
    let of_both = [
        ("plain", "checked recoveries", report.recoveries),
        ("plain", "kinds of fault", report.faults.len() as u64),
    ];
    let of_campaigns = of_campaigns.into_iter().filter(|_| report.campaigns > 0);
    let of_sweeps = of_sweeps.into_iter().filter(|_| report.sweeps > 0);
    writeln!(f, "<dl class=totals>")?;
    for (class, name, count) in of_campaigns.chain(of_sweeps).chain(of_both) {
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
    let (invariant, workload) = (violation.invariant, record.title());
    writeln!(f, "<section><h2><code>{invariant}</code> is broken")?;
    let how = if record.sweep.is_some() {
        "sweep of "
    } else {
        ""
    };
    write!(f, "<small>{}, {how}seed {seed}", text(&workload))?;
    if alike > 0 {
        write!(f, " and {} more alike", grouped(alike))?;
    }
    writeln!(f, "; operations left: {}</small></h2>", finding.operations)?;

    let replay = record.replay_command(finding);
    writeln!(f, "<dl class=facts>")?;
    writeln!(f, "<dt>expected<dd>{}</dd>", text(&violation.expected))?;
    writeln!(f, "<dt>found<dd>{}</dd>", text(&violation.found))?;
    writeln!(f, "<dt>replay<dd class=replay>{}</dd></dl>", text(&replay))?;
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
        let class = if *count == 0 { " class=unused" } else { "" };
        writeln!(
            f,
            "<div{class}><dt>{}<dd>{}</div>",
            text(name),
            grouped(*count)
        )?;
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
    for (record, counts) in report.records.iter().filter(|(one, _)| one.sweep.is_none()) {
        let (scope, (index, count)) = (&record.scope, record.scope.shard);
        write!(f, "<tr><td>{}", text(&record.title()))?;
        write!(f, "<td>{}<td>{index}/{count}", text(&scope.faults))?;
        for number in [
            scope.first_seed,
            record.seeds,
            record.recoveries,
            record.failed_seeds,
        ] {
            write!(f, "<td class=number>{}", grouped(number))?;
        }
        end_row(f, record, *counts)?;
    }
    writeln!(
        f,
        "</table></div><p>Digest: <code>{}</code></p>",
        report.digest
    )
}

fn sweeps(f: &mut Formatter<'_>, report: &Report) -> fmt::Result {
    writeln!(
        f,
        "<h2>Sweeps</h2><div class=scroll><table class=campaigns>"
    )?;
    write!(f, "<thead><tr><th>workload")?;
    for name in [
        "seed",
        "operations",
        "points",
        "exhaustive",
        "failed",
        "images",
        "cuts in recovery",
        "seconds",
    ] {
        write!(f, "<th class=number>{name}")?;
    }
    writeln!(f, "<th>in the totals<tbody>")?;
    for (record, counts) in &report.records {
        let Some(sweep) = &record.sweep else {
            continue;
        };
        write!(f, "<tr><td>{}", text(&record.title()))?;
        for number in [
            record.scope.first_seed,
            sweep.operations as u64,
            sweep.points,
            sweep.exhaustive_points,
            sweep.failed_points,
            sweep.images,
            sweep.recovery_cuts,
        ] {
            write!(f, "<td class=number>{}", grouped(number))?;
        }
        end_row(f, record, *counts)?;
    }
    writeln!(f, "</table></div>")
}

fn end_row(f: &mut Formatter<'_>, record: &Record, counts: bool) -> fmt::Result {
    let counts = if counts { "yes" } else { "<mark>no</mark>" };
    writeln!(f, "<td class=number>{:.1}<td>{counts}", record.seconds)
}

/// With commas between the thousands.
fn grouped(number: u64) -> String {
    match number {
        ..1000 => number.to_string(),
        _ => format!("{},{:03}", grouped(number / 1000), number % 1000),
    }
}
