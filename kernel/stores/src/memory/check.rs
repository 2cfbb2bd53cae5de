//! Decides whether a batch is acceptable. One that passes can be written with no further refusal.

use std::collections::BTreeMap;

use serde_json::Value;

use super::batch::{Expect, Step};
use super::format::Head;
use super::{
    Draft, Error, Id, MAX_DIMENSION, MAX_LABEL_BYTES, MAX_METADATA_DEPTH, Metric, Refusal, Result,
};

/// Checks `steps` against a store with this head, in which `is_stored` finds entries.
pub(super) fn batch(
    steps: &[Step],
    head: &Head,
    is_stored: impl Fn(Id) -> Result<bool>,
) -> Result<()> {
    let mut checker = Checker {
        metric: head.metric,
        dimension: head.dimension,
        changed: BTreeMap::new(),
        is_stored,
    };
    for (step, one) in steps.iter().enumerate() {
        checker.step(one).map_err(|error| match error {
            Error::Refused { cause, .. } => Error::Refused { step, cause },
            other => other,
        })?;
    }
    Ok(())
}

pub(super) fn vector(
    vector: &[f32],
    metric: Metric,
    dimension: Option<usize>,
) -> Result<(), Refusal> {
    let found = vector.len();
    if let Some(expected) = dimension.filter(|&expected| expected != found) {
        return Err(Refusal::WrongDimension { expected, found });
    }
    if !(1..=MAX_DIMENSION).contains(&found) {
        return Err(Refusal::DimensionOutOfRange(found));
    }
    if let Some(index) = vector.iter().position(|number| !number.is_finite()) {
        let value = vector[index];
        return Err(Refusal::NotFinite { index, value });
    }
    if metric == Metric::Cosine && vector.iter().all(|&number| number == 0.0) {
        return Err(Refusal::ZeroVector);
    }
    Ok(())
}

struct Checker<F> {
    metric: Metric,
    dimension: Option<usize>,
    /// Whether each entry that an earlier step wrote or deleted is there now.
    changed: BTreeMap<Id, bool>,
    is_stored: F,
}

impl<F: Fn(Id) -> Result<bool>> Checker<F> {
    fn step(&mut self, step: &Step) -> Result<()> {
        match step {
            Step::Write(expect, draft) => {
                self.fields(draft)?;
                self.claim_id(*expect, draft.id)?;
                let mut parents = draft.parents.iter();
                parents.try_for_each(|(to, relation, weight)| self.edge(&[*to], relation, *weight))
            }
            Step::Delete(id) => {
                self.changed.insert(*id, false);
                Ok(())
            }
            Step::Link(edge) => self.edge(&[edge.from, edge.to], &edge.relation, edge.weight),
            Step::Unlink(_, _, relation) => Ok(label("relation", relation)?),
        }
    }

    fn fields(&mut self, draft: &Draft) -> Result<(), Refusal> {
        if let Some(embedding) = &draft.embedding {
            vector(embedding, self.metric, self.dimension)?;
            self.dimension = Some(embedding.len());
        }
        if let Some(confidence) = draft.confidence.filter(|one| !(0.0..=1.0).contains(one)) {
            return Err(Refusal::Confidence(confidence));
        }
        let mut values = draft.metadata.values();
        if values.any(|value| is_deeper(value, MAX_METADATA_DEPTH)) {
            return Err(Refusal::MetadataTooDeep);
        }
        label("status", draft.status.as_deref().unwrap_or_default())
    }

    fn claim_id(&mut self, expect: Expect, id: Option<Id>) -> Result<()> {
        let refusal = match (expect, id) {
            (Expect::Present, None) => Refusal::NoId,
            (Expect::Present, Some(id)) if !self.exists(id)? => Refusal::NoSuchEntry(id),
            (Expect::Absent, Some(id)) if self.exists(id)? => Refusal::AlreadyExists(id),
            _ => {
                self.changed.extend(id.map(|id| (id, true)));
                return Ok(());
            }
        };
        Err(refusal.into())
    }

    fn edge(&self, ends: &[Id], relation: &str, weight: f32) -> Result<()> {
        label("relation", relation)?;
        if !weight.is_finite() {
            return Err(Refusal::Weight(weight).into());
        }
        for &end in ends {
            if !self.exists(end)? {
                return Err(Refusal::EdgeToNothing(end).into());
            }
        }
        Ok(())
    }

    fn exists(&self, id: Id) -> Result<bool> {
        match self.changed.get(&id) {
            Some(&exists) => Ok(exists),
            None => (self.is_stored)(id),
        }
    }
}

fn label(what: &'static str, text: &str) -> Result<(), Refusal> {
    match text.len() {
        0..=MAX_LABEL_BYTES => Ok(()),
        bytes => Err(Refusal::LabelTooLong { what, bytes }),
    }
}

/// A value of any depth can be written as JSON, but only a shallow one can be read back.
fn is_deeper(value: &Value, levels: usize) -> bool {
    let inner = |inner| is_deeper(inner, levels - 1);
    match value {
        Value::Array(items) => levels == 0 || items.iter().any(inner),
        Value::Object(fields) => levels == 0 || fields.values().any(inner),
        _ => false,
    }
}
