//! The record of who won which query. Invariant: no audited answer is given before its record is
//! durable.

use std::sync::atomic::{AtomicU64, Ordering};

use super::codec::{Fields, MAX_NAME_BYTES, check_length, push_text};
use super::layout::{Keyspaces, Stored};
use super::reader::decoded;
use super::{Assertion, Hash, Lens, Query, Reader, Result, Timestamp};

/// One resolved query. See [`Builder::audit`](super::Builder::audit).
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Audit {
    /// When it was answered, by the wall clock.
    pub time: Timestamp,
    /// Its subject.
    pub subject: String,
    /// Its predicate.
    pub predicate: String,
    /// The name of its lens.
    pub lens: String,
    /// Its trust pack.
    pub pack: Option<String>,
    /// Its "as of" time.
    pub as_of: Option<Timestamp>,
    /// The answer.
    pub winner: Option<Hash>,
}

impl Stored for Audit {
    const WHAT: &str = "an audit record";

    fn write(&self, bytes: &mut Vec<u8>) {
        self.time.write(bytes);
        let pack = self.pack.as_deref().unwrap_or_default();
        for text in [&self.subject, &self.predicate, &self.lens, pack] {
            push_text(bytes, text);
        }
        self.as_of.write(bytes);
        self.winner.write(bytes);
    }

    fn read(fields: &mut Fields<'_>) -> Option<Audit> {
        Some(Audit {
            time: Stored::read(fields)?,
            subject: fields.text()?.to_owned(),
            predicate: fields.text()?.to_owned(),
            lens: fields.text()?.to_owned(),
            pack: Some(fields.text()?.to_owned()).filter(|name| !name.is_empty()),
            as_of: Stored::read(fields)?,
            winner: Stored::read(fields)?,
        })
    }
}

/// Gives out the keys of audit records.
#[derive(Debug)]
pub(super) struct Auditor {
    next: AtomicU64,
}

impl Auditor {
    pub fn new(keyspaces: &Keyspaces) -> Result<Auditor> {
        let last = keyspaces.audit.iter().next_back().transpose()?;
        let last = u64::found(last.map(|(key, _)| key))?;
        let next = AtomicU64::new(last.map_or(0, |last| last.saturating_add(1)));
        Ok(Auditor { next })
    }
}

impl Reader {
    /// Every audit record, oldest first.
    pub fn audits(&self) -> impl DoubleEndedIterator<Item = Result<Audit>> + use<> {
        let entries = self.scan(&self.keyspaces().audit, &[]);
        decoded(entries, |_, value| Audit::decode(value))
    }

    pub(super) fn audit(
        &self,
        query: Query<'_>,
        lens: &dyn Lens,
        winner: Option<&Assertion>,
    ) -> Result<()> {
        let Some(auditor) = self.auditor() else {
            return Ok(());
        };
        check_length("subject", query.subject, MAX_NAME_BYTES)?;
        check_length("predicate", query.predicate, MAX_NAME_BYTES)?;
        let record = Audit {
            time: self.now(),
            subject: query.subject.to_owned(),
            predicate: query.predicate.to_owned(),
            lens: lens.name().to_owned(),
            pack: query.pack.map(str::to_owned),
            as_of: query.as_of,
            winner: winner.map(Assertion::hash),
        };
        let number = auditor.next.fetch_add(1, Ordering::Relaxed);
        Ok(self
            .keyspaces()
            .audit
            .put(number.encode(), record.encode())?)
    }
}
