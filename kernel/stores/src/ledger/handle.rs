//! The handle through which a ledger is written, and which owns its indexer.

use std::fmt;
use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use stormkeel::{Db, LogOffset, Receipt};

use super::audit::Auditor;
use super::index::{self, Indexer};
use super::layout::{Keyspaces, tag};
use super::{AgentId, Assertion, Error, Hash, Quota, Reader, Result, Submission, Timestamp, Vote};
use crate::common::retry;

/// Settings for opening a [`Ledger`], from [`Ledger::builder`].
#[derive(Clone, Debug)]
#[must_use]
pub struct Builder {
    db: Db,
    audit: bool,
    index_batch: usize,
}

impl Builder {
    /// Whether each query that this handle resolves leaves a durable [`Audit`](super::Audit)
    /// record before it returns. It needs a writable database. Default: no.
    pub fn audit(mut self, audit: bool) -> Builder {
        self.audit = audit;
        self
    }

    /// About how many records the indexer deals with in one commit, which bounds its memory.
    /// Default: 1,024.
    pub fn index_batch(mut self, records: usize) -> Builder {
        self.index_batch = records;
        self
    }

    /// See [`Ledger::open`].
    pub fn open(self) -> Result<Ledger> {
        if self.index_batch == 0 {
            return Err(Error::invalid(
                "index_batch",
                "is 0, and must be at least 1",
            ));
        }
        let db = &self.db;
        if db.is_read_only() {
            if self.audit {
                return Err(stormkeel::Error::ReadOnly.into());
            }
            return Ok(Ledger {
                reader: Reader::open(db)?,
                writer: None,
            });
        }
        let reservation = db.reserve(index::CURSOR).ok_or(Error::AlreadyOpen)?;
        let keyspaces = Keyspaces::create(db)?;
        let auditor = self.audit.then(|| Auditor::new(&keyspaces)).transpose()?;
        let reader = Reader::new(keyspaces, auditor);
        let writer = Writer {
            session: db.env().random_u64(),
            commits: AtomicU64::new(0),
            indexer: Indexer::start(reader.clone(), self.index_batch, reservation)?,
        };
        Ok(Ledger {
            reader,
            writer: Some(Arc::new(writer)),
        })
    }
}

/// An open ledger. It reads as a [`Reader`] does. Clones are cheap, and can be used from any thread.
///
/// Each write is durable when it returns, and shows in the indexes a moment later. Dropping the
/// last clone stops the indexer, and the next open goes on where it stopped.
#[derive(Clone)]
pub struct Ledger {
    reader: Reader,
    writer: Option<Arc<Writer>>,
}

struct Writer {
    /// A random number of this open. With the count of commits, it makes each stamp unique.
    session: u64,
    commits: AtomicU64,
    indexer: Indexer,
}

/// A durable write, to be [waited for](Ledger::wait_indexed). That of a record has its hash.
#[derive(Clone, Copy, Debug)]
pub struct Written<T = ()> {
    outcome: T,
    changed: usize,
    receipt: Option<Receipt>,
    offset: LogOffset,
}

impl<T> Written<T> {
    /// How many of its entries changed the ledger. The others were there already.
    pub fn changed(&self) -> usize {
        self.changed
    }

    /// The kernel's receipt, unless nothing changed.
    pub fn receipt(&self) -> Option<Receipt> {
        self.receipt
    }

    fn with<U>(self, outcome: U) -> Written<U> {
        Written {
            outcome,
            changed: self.changed,
            receipt: self.receipt,
            offset: self.offset,
        }
    }
}

impl Written<Hash> {
    /// The address of the record.
    pub fn hash(&self) -> Hash {
        self.outcome
    }
}

impl Ledger {
    /// Opens the ledger in `db`, making it if need be, and starts its indexer. A database can have
    /// one such handle at a time, with its clones. On a read-only database this writes nothing.
    pub fn open(db: &Db) -> Result<Ledger> {
        Ledger::builder(db).open()
    }

    /// Settings for opening the ledger in `db`.
    pub fn builder(db: &Db) -> Builder {
        Builder {
            db: db.clone(),
            audit: false,
            index_batch: 1024,
        }
    }

    /// Checks an assertion's signature, and stores it. Submitting it again changes nothing.
    pub fn submit(&self, assertion: &Assertion) -> Result<Written<Hash>> {
        let written = self.commit_one(|one| one.submit(assertion))?;
        Ok(written.with(assertion.hash()))
    }

    /// Checks a vote's signature, and stores it. Submitting it again changes nothing.
    pub fn vote(&self, vote: &Vote) -> Result<Written<Hash>> {
        let written = self.commit_one(|one| one.vote(vote))?;
        Ok(written.with(vote.hash()))
    }

    /// See [`Submission::add_epoch`].
    pub fn add_epoch(
        &self,
        name: &str,
        time: Timestamp,
        supersedes: Option<&str>,
    ) -> Result<Written> {
        self.commit_one(|one| one.add_epoch(name, time, supersedes))
    }

    /// See [`Submission::set_trust`].
    pub fn set_trust(&self, agent: AgentId, rank: f64) -> Result<Written> {
        self.commit_one(|one| one.set_trust(agent, rank))
    }

    /// See [`Submission::set_pack`].
    pub fn set_pack(
        &self,
        name: &str,
        agents: impl IntoIterator<Item = AgentId>,
    ) -> Result<Written> {
        self.commit_one(|one| one.set_pack(name, agents))
    }

    /// See [`Submission::remove_pack`].
    pub fn remove_pack(&self, name: &str) -> Result<Written> {
        self.commit_one(|one| one.remove_pack(name))
    }

    /// See [`Submission::set_quota`].
    pub fn set_quota(&self, agent: AgentId, quota: Option<Quota>) -> Result<Written> {
        self.commit_one(|one| one.set_quota(agent, quota))
    }

    /// Makes all the writes of a submission in one commit. If one is refused, none is made, and
    /// [`Error::Entry`] says which.
    pub fn commit(&self, submission: &Submission) -> Result<Written> {
        let writer = self.writer()?;
        let (db, records) = (self.db(), &self.reader.keyspaces().records);
        writer.indexer.progress().admit()?;
        retry::fairly(db, "ledger.write_retried", |mut transaction| {
            let changed = submission.apply(&mut transaction, records)?;
            if changed == 0 {
                // The submission repeats an earlier commit, which may be visible before the feed
                // includes it. After a sync, the end of the feed is past that commit.
                db.sync()?;
                return Ok(Written {
                    outcome: (),
                    changed,
                    receipt: None,
                    offset: db.feed_offsets().end,
                });
            }
            transaction.put(records, [tag::STAMP], writer.new_stamp());
            let receipt = transaction.commit()?;
            let offset = receipt.offset().expect("the commit wrote its stamp");
            writer.indexer.progress().wrote(offset);
            Ok(Written {
                outcome: (),
                changed,
                receipt: Some(receipt),
                offset,
            })
        })
    }

    /// Waits until a write, and each before it, shows in the indexes and the winners. An error is
    /// the indexer's, and takes nothing back: the indexer tries again.
    pub fn wait_indexed<T>(&self, written: &Written<T>) -> Result<()> {
        // A write to another database must not be waited for for ever.
        let offset = written.offset.min(self.db().feed_offsets().end);
        self.writer()?.indexer.progress().wait_indexed(offset)
    }

    /// Waits in the same way for every write so far, those from before a crash included.
    pub fn catch_up(&self) -> Result<()> {
        let offset = self.db().feed_offsets().end;
        self.writer()?.indexer.progress().wait_indexed(offset)
    }

    /// Throws the indexes away, and waits while they are made again from the records. Writes go on
    /// meanwhile, and reads through the indexes see only a part. After a crash it resumes.
    pub fn rebuild_indexes(&self) -> Result<()> {
        self.writer()?.indexer.progress().rebuild()?;
        self.catch_up()
    }

    fn commit_one(&self, add: impl FnOnce(&mut Submission) -> Result<()>) -> Result<Written> {
        let mut submission = Submission::new();
        add(&mut submission)?;
        self.commit(&submission).map_err(|error| match error {
            Error::Entry { cause, .. } => *cause,
            other => other,
        })
    }

    fn writer(&self) -> Result<&Writer> {
        Ok(self.writer.as_deref().ok_or(stormkeel::Error::ReadOnly)?)
    }
}

impl Writer {
    fn new_stamp(&self) -> [u8; 16] {
        let count = self.commits.fetch_add(1, Ordering::Relaxed);
        (u128::from(self.session) << 64 | u128::from(count)).to_be_bytes()
    }
}

impl Deref for Ledger {
    type Target = Reader;

    fn deref(&self) -> &Reader {
        &self.reader
    }
}

impl fmt::Debug for Ledger {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Ledger")
            .field("db", self.db())
            .finish_non_exhaustive()
    }
}
