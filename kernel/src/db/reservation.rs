//! Names that one holder at a time can have on an open database. They live in memory alone.

use std::fmt;

use super::Db;

/// A name that is held on an open database, from [`Db::reserve`]. Dropping it frees the name.
/// While it lives it keeps the database open.
#[must_use = "the name is free again once this is dropped"]
pub struct Reservation {
    db: Db,
    name: String,
}

impl Db {
    /// Takes `name`, unless a holder on any clone of this handle has it. It writes nothing.
    ///
    /// The writer's lock keeps other processes out. This does the same within the process, for
    /// code that keeps state of its own in memory and so must be the only one to write its keys.
    ///
    /// ```
    /// # let db = stormkeel::Db::in_memory()?;
    /// let held = db.reserve("indexer").expect("nobody has it");
    /// assert!(db.clone().reserve("indexer").is_none());
    /// drop(held);
    /// assert!(db.reserve("indexer").is_some());
    /// # Ok::<(), stormkeel::Error>(())
    /// ```
    pub fn reserve(&self, name: &str) -> Option<Reservation> {
        let is_free = self.owner().reserved.lock().insert(name.to_owned());
        is_free.then(|| Reservation {
            db: self.clone(),
            name: name.to_owned(),
        })
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.db.owner().reserved.lock().remove(&self.name);
    }
}

impl fmt::Debug for Reservation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Reservation")
            .field("name", &self.name)
            .finish_non_exhaustive()
    }
}
