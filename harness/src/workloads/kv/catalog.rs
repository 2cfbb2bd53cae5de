//! Creates and drops keyspaces, and keeps their handles, the old ones too.
//!
//! To the oracle, all keyspaces of one name are one table. An entry in a table of its own says
//! which of them that is, and a handle sees the table only while the entry is the one it was
//! made under.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;

use stormkeel::{Db, Error, Keyspace, Result};
use stormkeel_crashtest::{Invariant, Violation};

use super::CATALOG;
use super::data::{Keys, Space};
use super::session::Work;
use crate::workloads::oracle::{Change, Claim, CommitId, Span, Write};

/// The oracle's table of the operation that made each keyspace. No read shows it.
pub(super) const LINEAGE: &str = "the makers of keyspaces";

/// The handle of one keyspace.
#[derive(Clone)]
pub(super) struct Handle {
    pub space: Space,
    pub keyspace: Keyspace,
    /// Its entry in [`LINEAGE`].
    pub era: Option<Arc<Write>>,
    /// Whether some client has begun to drop it.
    pub doomed: Rc<Cell<bool>>,
}

impl Handle {
    /// The claim that a key has this value, as far as this handle sees.
    pub fn point(&self, key: &[u8], value: Option<&[u8]>) -> Claim {
        Claim {
            only_while: self.era.clone(),
            ..Claim::point(self.space.name(), key, value)
        }
    }

    /// The claim that its keyspace is there, if there is any doubt of that.
    pub fn is_there(&self) -> Option<Claim> {
        self.doomed.get().then(|| Claim {
            only_while: self.era.clone(),
            ..listed(self.space, true)
        })
    }
}

#[derive(Clone, Default)]
enum Known {
    #[default]
    Absent,
    /// Clients that race to create a keyspace share one commit.
    Creating(CommitId, Arc<Write>),
    Present(Handle),
}

#[derive(Default)]
pub(super) struct Catalog {
    known: RefCell<[Known; Space::ALL.len()]>,
    dropped: RefCell<[Option<Handle>; Space::ALL.len()]>,
    /// The clients in a call that would create a keyspace anew if it were dropped meanwhile.
    openers: Cell<u32>,
    /// How many such calls have begun.
    opens: Cell<u64>,
}

impl Catalog {
    pub fn new(db: &Db) -> Result<Catalog> {
        let catalog = Catalog::default();
        for space in Space::ALL {
            if let Some(keyspace) = db.find_keyspace(space.name())? {
                let handle = Handle {
                    space,
                    keyspace,
                    era: None,
                    doomed: Rc::default(),
                };
                catalog.set(space, Known::Present(handle));
            }
        }
        Ok(catalog)
    }

    /// The handle of the keyspace that has this name now.
    pub fn current(&self, space: Space) -> Option<Handle> {
        match self.get(space) {
            Known::Present(handle) => Some(handle),
            _ => None,
        }
    }

    fn get(&self, space: Space) -> Known {
        self.known.borrow()[space as usize].clone()
    }

    fn set(&self, space: Space, known: Known) -> Known {
        std::mem::replace(&mut self.known.borrow_mut()[space as usize], known)
    }
}

impl Work<'_> {
    /// Asks the oracle which keyspaces the recovered ones are.
    pub fn adopt_keyspaces(&self) {
        for known in self.session.catalog.known.borrow_mut().iter_mut() {
            if let Known::Present(handle) = known {
                let space = handle.space;
                let maker = self
                    .client
                    .recovered_value(LINEAGE, space.name().as_bytes());
                handle.era = maker.map(|maker| Arc::new(entry(LINEAGE, space, Some(maker))));
                self.remember(handle);
            }
        }
    }

    pub fn open_keyspace(&self, space: Space) -> Result<Handle> {
        let (catalog, client) = (&self.session.catalog, self.client);
        let is_racing = matches!(catalog.get(space), Known::Creating(..));
        let _lane = (!is_racing).then(|| self.lane());
        let is_first = matches!(catalog.get(space), Known::Absent);
        if is_first {
            let maker = client.operation().to_string().as_bytes().into();
            let era = entry(LINEAGE, space, Some(maker));
            let listing = entry(CATALOG, space, Some(Arc::default()));
            let changes = vec![Change::Write(listing), Change::Unfed(era.clone())];
            let commit = client.begin_changes(changes, true);
            catalog.set(space, Known::Creating(commit, Arc::new(era)));
        }
        if let Some(doomed) = catalog.current(space).filter(|one| one.doomed.get()) {
            // Its drop is in doubt, so the call might or might not create one.
            return Ok(doomed);
        }

        catalog.openers.update(|count| count + 1);
        catalog.opens.update(|count| count + 1);
        let opens = catalog.opens.get();
        let opened = client.db().keyspace(space.name());
        catalog.openers.update(|count| count - 1);
        // A failure tells how the commit has ended only if no other client has had a try.
        if let (Err(error), Known::Creating(commit, _)) = (&opened, catalog.get(space))
            && is_first
            && catalog.opens.get() == opens
        {
            catalog.set(space, Known::Absent);
            client.conclude(commit, Err(error.clone()))?;
        }
        let keyspace = opened?;
        match catalog.get(space) {
            Known::Creating(commit, era) => {
                let handle = Handle {
                    space,
                    keyspace,
                    era: Some(era),
                    doomed: Rc::default(),
                };
                self.remember(&handle);
                if handle.keyspace.id().get() >= u8::MAX.into() {
                    client.mark("keyspace.long_prefix");
                }
                catalog.set(space, Known::Present(handle.clone()));
                client.acknowledge(commit, None);
                Ok(handle)
            }
            Known::Present(handle) => Ok(Handle { keyspace, ..handle }),
            Known::Absent => unreachable!("no keyspace is dropped while one is being opened"),
        }
    }

    pub fn drop_keyspace(&self, space: Space) -> Result<()> {
        let (catalog, client) = (&self.session.catalog, self.client);
        let _lane = self.lane();
        let call = || client.db().drop_keyspace(space.name());
        let handle = match catalog.get(space) {
            _ if space == Space::Default || catalog.openers.get() > 0 => return Ok(()),
            Known::Absent => return client.read(|| Ok(((), listed(space, call()?)))),
            Known::Present(handle) if !handle.doomed.replace(true) => handle,
            _ => return Ok(()),
        };
        let all = Change::Clear(space.name(), Span::of(&Keys::All.bounds()));
        let changes = vec![all, Change::Write(entry(CATALOG, space, None))];
        let commit = client.begin_changes(changes, true);
        let ending = call();
        if let Ok(false) = ending {
            let expected = format!("the keyspace {} to be dropped", space.name());
            client.fail(Violation::new(
                Invariant::Durable,
                expected,
                "there is none",
            ));
        }
        // No other write can have met the drop, and none succeeds before the drop is undone.
        handle.doomed.set(ending.is_ok() || !client.is_alone());
        client.conclude(commit, ending.map(|_| None))?;
        catalog.set(space, Known::Absent);
        catalog.dropped.borrow_mut()[space as usize] = Some(handle);
        Ok(())
    }

    /// The handle that this operation uses, if the session has one.
    pub fn held(&self, space: Space) -> Option<Handle> {
        let catalog = &self.session.catalog;
        let dropped = self
            .stale
            .then(|| catalog.dropped.borrow()[space as usize].clone());
        dropped.flatten().or_else(|| catalog.current(space))
    }

    pub fn to_write(self, space: Space) -> Result<Handle> {
        let held = self.held(space);
        held.map_or_else(|| self.open_keyspace(space), Ok)
    }

    pub fn to_read(self, space: Space) -> Result<Option<Handle>> {
        if self.held(space).is_none() {
            let find = || self.client.db().find_keyspace(space.name());
            self.client
                .read(|| Ok(((), listed(space, find()?.is_some()))))?;
        }
        let held = self.held(space);
        if held.as_ref().is_some_and(|handle| handle.doomed.get()) {
            self.client.mark("keyspace.read_after_drop");
        }
        Ok(held)
    }

    fn remember(&self, handle: &Handle) {
        let memory = self.memory();
        let mut spaces = memory.spaces.borrow_mut();
        spaces.insert(handle.keyspace.id(), handle.space);
    }
}

/// Takes a refusal for an answer, if one of the keyspaces that were written to may be dropped.
pub(super) fn allow_for_drops(ending: Result<()>, handles: &[Handle]) -> Result<()> {
    let is_doomed = |name: &str| {
        let mut handles = handles.iter();
        handles.any(|handle| handle.space.name() == name && handle.doomed.get())
    };
    match ending {
        Err(Error::NoKeyspace { name, .. }) if is_doomed(&name) => Ok(()),
        other => other,
    }
}

/// Reads the list of keyspaces. The default one is always there, and so is left out once.
pub(super) fn list(db: &Db) -> Result<Claim> {
    let mut names = db.keyspace_names()?;
    match names.iter().position(|name| name == Space::Default.name()) {
        Some(index) => drop(names.remove(index)),
        None => names.push("no default keyspace".to_owned()),
    }
    let listed = names.into_iter().map(|name| (name.into(), Vec::new()));
    Ok(Claim::whole(CATALOG, listed.collect()))
}

fn listed(space: Space, is_there: bool) -> Claim {
    Claim::point(CATALOG, space.name().as_bytes(), is_there.then_some(&[]))
}

fn entry(table: &'static str, space: Space, value: Option<Arc<[u8]>>) -> Write {
    let key = space.name().into();
    Write { table, key, value }
}
