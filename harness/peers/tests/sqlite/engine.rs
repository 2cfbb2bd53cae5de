//! The workload in SQLite's terms.

use rusqlite::{Connection, Transaction};
use stormkeel::env::Env;
use stormkeel_crashtest::Random;
use stormkeel_crashtest::crash_test::TrialResult;

use crate::common::{Change, Contents, Engine};
use crate::file::{Disk, Geometry};
use crate::vfs::Registration;

/// Pages are smaller than a large sector, the cache spills within a transaction, and a log is
/// checkpointed and reused within a process.
const SIZES: &str = "
    PRAGMA page_size = 1024;
    PRAGMA cache_size = 16;
    PRAGMA wal_autocheckpoint = 40;
    PRAGMA temp_store = MEMORY;";

/// The index gives the integrity check two trees to compare.
const SCHEMA: &str = "
    CREATE TABLE IF NOT EXISTS entries (key INTEGER PRIMARY KEY, value BLOB NOT NULL);
    CREATE INDEX IF NOT EXISTS by_start ON entries (substr(value, 1, 16));";

/// SQLite, with the values of its two pragmas of safety.
#[derive(Clone, Copy)]
pub struct Sqlite {
    pub journal_mode: &'static str,
    pub synchronous: &'static str,
    pub geometry: Geometry,
}

/// The order of the fields closes the connection before its VFS goes.
pub struct Database {
    connection: Connection,
    _vfs: Registration,
}

impl Engine for Sqlite {
    type Database = Database;

    const MAX_VALUE_BYTES: u64 = 8191;

    fn open(&self, env: &Env) -> TrialResult<Database> {
        let disk = Disk {
            env: env.clone(),
            geometry: self.geometry,
        };
        // SAFETY: the only connection is in `Database`, which drops it first.
        let vfs = unsafe { Registration::new(disk) };
        let database = Database {
            connection: Connection::open("/data.sqlite")?,
            _vfs: vfs,
        };
        let connection = &database.connection;
        if self.journal_mode == "wal" {
            connection.pragma_update(None, "locking_mode", "exclusive")?;
        }
        connection.execute_batch(SIZES)?;
        connection.pragma_update(None, "synchronous", self.synchronous)?;
        let set_mode = format!("PRAGMA journal_mode = {}", self.journal_mode);
        let mode: String = connection.query_row(&set_mode, (), |row| row.get(0))?;
        if mode != self.journal_mode {
            return Err(format!("the journal mode stays {mode}").into());
        }
        connection.execute_batch(SCHEMA)?;
        Ok(database)
    }

    fn verify(database: &mut Database) -> TrialResult {
        let check = "PRAGMA integrity_check(1)";
        let verdict: String = database.connection.query_row(check, (), |row| row.get(0))?;
        match verdict.as_str() {
            "ok" => Ok(()),
            _ => Err(format!("integrity_check says {verdict:?}").into()),
        }
    }

    fn read(database: &Database) -> TrialResult<Contents> {
        let mut contents = Contents::default();
        let connection = &database.connection;
        let mut select = connection.prepare("SELECT key, value FROM entries")?;
        let mut rows = select.query(())?;
        while let Some(row) = rows.next()? {
            contents.put(row.get(0)?, row.get_ref(1)?.as_blob()?);
        }
        Ok(contents)
    }

    fn commit(database: &mut Database, changes: &[Change], _: &mut Random) -> TrialResult<bool> {
        begin(database, changes)?.commit()?;
        Ok(true)
    }

    fn abort(database: &mut Database, changes: &[Change]) -> TrialResult {
        Ok(begin(database, changes)?.rollback()?)
    }

    fn compact(database: &mut Database) -> TrialResult {
        Ok(database.connection.execute_batch("VACUUM")?)
    }
}

fn begin<'a>(database: &'a mut Database, changes: &[Change]) -> TrialResult<Transaction<'a>> {
    let transaction = database.connection.transaction()?;
    for change in changes {
        match change {
            Change::Put(key, value) => {
                transaction.execute("REPLACE INTO entries VALUES (?, ?)", (key, value))?
            }
            Change::Delete(keys) => transaction.execute(
                "DELETE FROM entries WHERE key >= ? AND key < ?",
                (keys.start, keys.end),
            )?,
        };
    }
    Ok(transaction)
}
