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

impl Reservation {
    pub(super) fn take(db: &Db, name: &str) -> Option<Reservation> {
        let is_free = db.parts().reserved.lock().insert(name.to_owned());
        is_free.then(|| Reservation {
            db: db.clone(),
            name: name.to_owned(),
        })
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.db.parts().reserved.lock().remove(&self.name);
    }
}

impl fmt::Debug for Reservation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Reservation")
            .field("name", &self.name)
            .finish_non_exhaustive()
    }
}
