//! The workload in redb's terms.

use std::io::ErrorKind;
use std::path::Path;

use redb::{
    Database, Durability, ReadableDatabase, ReadableTable, TableDefinition, TableError,
    WriteTransaction,
};
use stormkeel::env::{Env, File, Fs, OpenMode};
use stormkeel_crashtest::Random;
use stormkeel_crashtest::crash_test::TrialResult;

use crate::backend::Backend;
use crate::common::{Change, Contents, Engine};
use crate::release;

const PATH: &str = "/data.redb";
const DRAFT_PATH: &str = "/draft.redb";
const ROWS: TableDefinition<u32, &[u8]> = TableDefinition::new("rows");

/// Small, so that large transactions write pages before they commit.
const CACHE_BYTES: usize = 256 << 10;

/// redb, by how its file comes to be.
#[derive(Clone, Copy)]
pub enum Redb {
    /// Under another name, and renamed when it is whole.
    CreatedByRename,
    /// Under its own name, as `Database::create` does it.
    CreatedInPlace,
}

impl Redb {
    fn create(self, fs: &dyn Fs) -> TrialResult {
        let (path, draft) = (Path::new(PATH), Path::new(DRAFT_PATH));
        if let Redb::CreatedInPlace = self {
            fs.open(path, OpenMode::CreateNew)?;
            return Ok(());
        }
        match fs.remove_file(draft) {
            Err(error) if error.kind() != ErrorKind::NotFound => return Err(error.into()),
            _ => {}
        }
        drop(open_file(fs.open(draft, OpenMode::CreateNew)?)?);
        Ok(fs.rename(draft, path)?)
    }
}

impl Engine for Redb {
    type Database = Database;

    const MAX_VALUE_BYTES: u64 = (256 << 10) - 1;

    fn open(&self, env: &Env) -> TrialResult<Database> {
        let (fs, path) = (env.fs(), Path::new(PATH));
        match fs.metadata(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => self.create(fs.as_ref())?,
            other => drop(other?),
        }
        // A backend has no directory, so the name is ours to make durable. A process that was
        // killed may have left it unsynced.
        fs.sync_dir(Path::new("/"))?;
        open_file(fs.open(path, OpenMode::ReadWrite)?)
    }

    fn verify(database: &mut Database) -> TrialResult {
        // `false` says that it has mended something, which is no loss if the rows are right.
        database.check_integrity()?;
        Ok(())
    }

    fn read(database: &Database) -> TrialResult<Contents> {
        let mut contents = Contents::default();
        let transaction = database.begin_read()?;
        let table = match transaction.open_table(ROWS) {
            Err(TableError::TableDoesNotExist(_)) => return Ok(contents),
            other => other?,
        };
        for row in table.iter()? {
            let (key, value) = row?;
            contents.put(key.value(), value.value());
        }
        Ok(contents)
    }

    fn commit(
        database: &mut Database,
        changes: &[Change],
        random: &mut Random,
    ) -> TrialResult<bool> {
        let mut transaction = begin(database, changes)?;
        let is_durable = !random.one_in(6);
        if is_durable {
            transaction.set_two_phase_commit(random.one_in(6));
            transaction.set_quick_repair(random.one_in(6));
        } else {
            transaction.set_durability(Durability::None)?;
        }
        transaction.commit()?;
        Ok(is_durable)
    }

    fn abort(database: &mut Database, changes: &[Change]) -> TrialResult {
        Ok(begin(database, changes)?.abort()?)
    }

    fn compact(database: &mut Database) -> TrialResult {
        release::compact(database)?;
        Ok(())
    }
}

fn open_file(file: Box<dyn File>) -> TrialResult<Database> {
    let mut builder = Database::builder();
    builder.set_cache_size(CACHE_BYTES);
    Ok(builder.create_with_backend(Backend(file))?)
}

fn begin(database: &Database, changes: &[Change]) -> TrialResult<WriteTransaction> {
    let transaction = database.begin_write()?;
    let mut table = transaction.open_table(ROWS)?;
    for change in changes {
        match change {
            Change::Put(key, value) => drop(table.insert(key, value.as_slice())?),
            Change::Delete(keys) => {
                for key in keys.clone() {
                    table.remove(key)?;
                }
            }
        }
    }
    drop(table);
    Ok(transaction)
}
