//! The keyspaces that hold a group's state: the current one, and those that snapshots are filling.
//!
//! Invariant: the current generation is dropped only after another has taken its place here.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use stormkeel::env::RwLock;
use stormkeel::{Db, Keyspace, Reservation};

use super::{Result, View, layout};

pub(super) struct Generations {
    pub db: Db,
    group: String,
    current: RwLock<(u64, Keyspace)>,
    last_number: AtomicU64,
    /// Every handle that can touch a generation keeps this, so no later open can race with it.
    _reservation: Reservation,
}

impl Generations {
    /// Takes `state` as generation `number`, and drops what a crash has left of any other.
    pub(super) fn open(
        group: &str,
        number: u64,
        state: Keyspace,
        reservation: Reservation,
    ) -> Result<Generations> {
        let db = state.db().clone();
        for name in db.keyspace_names()? {
            let is_stray = layout::generation_in(&name, group).is_some_and(|found| found != number);
            if is_stray && !db.is_read_only() {
                db.env().mark("raft.stray_generation");
                db.drop_keyspace(&name)?;
            }
        }
        Ok(Generations {
            current: RwLock::new(db.env(), "raft state", (number, state)),
            db,
            group: group.to_owned(),
            last_number: AtomicU64::new(number),
            _reservation: reservation,
        })
    }

    pub(super) fn current(&self) -> Keyspace {
        self.current.read().1.clone()
    }

    pub(super) fn view(&self) -> View {
        // Under the lock, so that the keyspace is not dropped before the snapshot is taken.
        let current = self.current.read();
        View::new(self.db.snapshot(), current.1.clone())
    }

    /// Returns a generation number that is not in use.
    pub(super) fn allocate(&self) -> u64 {
        self.last_number.fetch_add(1, Relaxed) + 1
    }

    /// The keyspace of an allocated number, which the first call makes.
    pub(super) fn keyspace(&self, number: u64) -> Result<Keyspace> {
        assert!(
            number <= self.last_number.load(Relaxed),
            "a generation is allocated before it is used"
        );
        Ok(self.db.keyspace(&layout::state_name(&self.group, number))?)
    }

    pub(super) fn discard(&self, number: u64) -> Result<()> {
        let name = layout::state_name(&self.group, number);
        self.db.drop_keyspace(&name)?;
        Ok(())
    }

    /// Switches readers to a generation that the meta keyspace names already. Returns the old number.
    pub(super) fn switch_to(&self, number: u64, state: Keyspace) -> u64 {
        let (old, _) = std::mem::replace(&mut *self.current.write(), (number, state));
        assert_ne!(old, number, "the caller discards the old generation");
        old
    }
}
