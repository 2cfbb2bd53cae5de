//! Carries out a statement by the store's typed calls, and lays out listings as rows.

use super::error::Result;
use super::schema::BUILT_IN;
use super::span::Span;
use super::{EventStore, EventType, Explanation, Index, Reply, Rows, Statement, Step, Value, View};

pub(super) fn run(statement: &Statement, store: &EventStore) -> Result<Reply> {
    Ok(match statement {
        Statement::Define(schema) => {
            store.define(schema)?;
            Reply::Defined(store.view()?.event_type(schema.name())?.schema().clone())
        }
        Statement::Store(event) => Reply::Stored(store.append(event)?),
        Statement::Query(query) => Reply::Rows(store.query(query)?),
        Statement::Explain(query) => Reply::Rows(explained(store.view()?.explain(query)?)),
        Statement::Replay(replay) => Reply::Events(store.replay(replay)?),
        Statement::Remember(name, query, retention) => {
            store.remember(name, query, *retention)?;
            Reply::Done
        }
        Statement::Show(name) => Reply::Rows(store.show(name)?),
        Statement::Forget(name) => store.forget(name).map(|_| Reply::Done)?,
        Statement::ListTypes => Reply::Rows(types(&store.view()?)?),
        Statement::ListRemembered => Reply::Rows(remembered(&store.view()?)?),
        Statement::Describe(name) => Reply::Rows(described(&store.view()?.event_type(name)?)?),
        Statement::Flush => store.flush().map(|()| Reply::Done)?,
    })
}

fn count(count: u64) -> Value {
    Value::Int(count as i64)
}

fn joined(items: impl IntoIterator<Item = impl ToString>) -> String {
    Vec::from_iter(items.into_iter().map(|item| item.to_string())).join(", ")
}

fn explained(plan: Explanation) -> Rows {
    let row = |step: &str, detail: String, index: Value, skipped: Option<u64>| {
        let skipped = skipped.map_or(Value::Null, count);
        [step.into(), detail.into(), index, skipped]
    };
    let of_step = |name: &str, step: Step| {
        let index = match step.indexes[..] {
            [] => "scan".to_owned(),
            _ => joined(&step.indexes),
        };
        row(name, step.text, index.into(), Some(step.zones_skipped))
    };
    let shards = format!("{} of {}", plan.shards_scanned, plan.shards);
    let mut rows = vec![row(
        "shards",
        shards,
        Value::Null,
        Some(plan.zones_in_other_shards),
    )];
    rows.extend(plan.filters.into_iter().map(|step| of_step("filter", step)));
    rows.extend(plan.order.map(|step| of_step("order", step)));
    let columns = match plan.columns[..] {
        [] => "none".to_owned(),
        _ => plan.columns.join(", "),
    };
    rows.push(row("columns", columns, Value::Null, None));
    let total = format!(
        "zones: {}, read: {}, counted from indexes: {}, recent rows: {}",
        plan.zones, plan.zones_read, plan.zones_answered, plan.recent_rows
    );
    rows.push(row("total", total, Value::Null, Some(plan.zones_skipped)));
    Rows::listed(["step", "detail", "index", "zones_skipped"], rows)
}

fn types(view: &View) -> Result<Rows> {
    let mut rows = Vec::new();
    for event_type in view.event_types()? {
        let span = Span::of_type(view, event_type.schema())?;
        rows.push([
            event_type.schema().name().into(),
            count(event_type.schema().fields().len() as u64),
            count(event_type.shards() as u64),
            span.events,
            span.first,
            span.last,
        ]);
    }
    let columns = ["type", "fields", "shards", "events", "first", "last"];
    Ok(Rows::listed(columns, rows))
}

fn remembered(view: &View) -> Result<Rows> {
    let rows = view.remembered()?.into_iter().map(|one| {
        [
            one.name.into(),
            count(one.rows),
            count(one.bytes),
            count(one.frames),
            joined(&one.marks).into(),
            one.retention.to_string().into(),
            one.query.to_string().into(),
        ]
    });
    let columns = ["name", "rows", "bytes", "frames", "marks", "keeps", "query"];
    Ok(Rows::listed(columns, rows.collect()))
}

fn described(event_type: &EventType) -> Result<Rows> {
    let built_in = ["int", "string", "string", "datetime"].map(str::to_owned);
    let fields = event_type.schema().fields().iter();
    let of_fields = fields.map(|field| field.to_string().trim_matches('"').to_owned());
    let kinds = built_in.into_iter().chain(of_fields);
    let mut rows = Vec::new();
    for (column, (name, kind)) in event_type.columns().into_iter().zip(kinds).enumerate() {
        let indexes: Vec<Index> = event_type.indexes(&name)?;
        let is_built_in = column < BUILT_IN.len();
        rows.push([
            name.into(),
            kind.into(),
            is_built_in.into(),
            joined(indexes).into(),
        ]);
    }
    Ok(Rows::listed(
        ["column", "holds", "built_in", "indexes"],
        rows,
    ))
}
