//! Operations at the kernel's limits and just past them: long names, hundreds of keyspaces, and
//! input that must be refused.

use std::sync::{Arc, LazyLock};

use stormkeel::{Error, MAX_KEY_BYTES, MAX_NAME_BYTES, MAX_VALUE_BYTES, Result};
use stormkeel_crashtest::{Invariant, Violation};

use super::catalog::LINEAGE;
use super::commits::Prepared;
use super::data::Space;
use super::operation::{Edit, Excess, Route};
use super::session::Work;
use super::{CATALOG, CURSORS};
use crate::workloads::oracle::{Change, Claim, Write};

/// Nothing reads these zeros, so they take no memory.
static TOO_LONG: LazyLock<Vec<u8>> = LazyLock::new(|| vec![0; MAX_VALUE_BYTES + 1]);

/// A name that ends in `number`, and is `bytes` long unless the number alone is longer.
fn name(number: u16, bytes: u16) -> String {
    format!("{number:n>width$}", width = usize::from(bytes))
}

impl Work<'_> {
    /// Creates those of `count` empty keyspaces that are not there yet.
    pub fn crowd(&self, count: u16, name_bytes: u16) -> Result<()> {
        let (client, db) = (self.client, self.client.db());
        let _lane = self.lane();
        let mut there = db.keyspace_names()?;
        there.sort();
        for name in (0..count).map(|number| name(number, name_bytes)) {
            if there.binary_search(&name).is_ok() {
                continue;
            }
            let entry = |table| Write {
                table,
                key: name.clone().into(),
                value: Some(Arc::default()),
            };
            let changes = vec![Change::Write(entry(CATALOG)), Change::Unfed(entry(LINEAGE))];
            let commit = client.begin_changes(changes, true);
            client.conclude(commit, db.keyspace(&name).map(|_| None))?;
        }
        Ok(())
    }

    /// Puts a cursor at the end of the log, where no feed will ever move it, or removes it.
    pub fn idle_cursor(&self, name_bytes: u16, remove: bool) -> Result<()> {
        let (db, name) = (self.client.db(), name(0, name_bytes));
        let mut prepared = self.prepare(&[], false, 0)?;
        let offset = (!remove).then(|| db.feed_offsets().end);
        match offset {
            Some(offset) => prepared.batch.set_cursor(&name, offset),
            None => prepared.batch.remove_cursor(&name),
        }
        prepared.changes.push(Change::Unfed(Write {
            table: CURSORS,
            key: name.clone().into(),
            value: offset.map(|offset| offset.to_string().as_bytes().into()),
        }));
        match (self.commit(prepared), offset) {
            (Err(Error::FeedExpired { .. }), Some(offset)) => {
                self.check_expiry(offset, false, db.feed_offsets());
            }
            (ending, _) => ending?,
        }
        self.client.read(|| {
            let value = db.cursor(&name)?.map(|offset| offset.to_string());
            let value = value.as_deref().map(str::as_bytes);
            Ok(((), Claim::point(CURSORS, name.as_bytes(), value)))
        })
    }

    /// Offers one byte more than a limit allows, between `writes`. The oracle hears of none of
    /// it, so any part that takes effect is a finding too.
    pub fn oversize(&self, excess: Excess, route: Route, writes: &[Edit]) -> Result<()> {
        let db = self.client.db();
        let keyspace = self.to_write(Space::Default)?.keyspace;
        let (short, key) = (&[0][..0], &TOO_LONG[..=MAX_KEY_BYTES]);
        let name = "n".repeat(MAX_NAME_BYTES + 1);
        let here = db.feed_offsets().end;
        // A batch and a transaction have the same calls, but no trait that holds them all.
        macro_rules! offer {
            ($writer:expr) => {
                match excess {
                    Excess::Key => $writer.put(&keyspace, key, short),
                    Excess::DeletedKey => $writer.delete(&keyspace, key),
                    Excess::RangeStart => $writer.delete_range(&keyspace, key..),
                    Excess::RangeEnd => $writer.delete_range(&keyspace, short..key),
                    Excess::Value => $writer.put(&keyspace, short, &*TOO_LONG),
                    Excess::CursorName => $writer.set_cursor(&name, here),
                    Excess::KeyspaceName => unreachable!("no batch creates a keyspace"),
                }
            };
        }
        let (before, after) = writes.split_at(writes.len() / 2);
        let ending = match (route, excess) {
            (_, Excess::KeyspaceName) => db.keyspace(&name).map(drop),
            (Route::Alone, Excess::Key) => keyspace.put(key, short),
            (Route::Alone, Excess::DeletedKey) => keyspace.delete(key),
            (Route::Alone, Excess::RangeStart) => keyspace.delete_range(key..),
            (Route::Alone, Excess::RangeEnd) => keyspace.delete_range(short..key),
            (Route::Alone, Excess::Value) => keyspace.put(short, &*TOO_LONG),
            (Route::Alone, Excess::CursorName) => db.set_cursor(&name, here),
            (Route::Batch | Route::Ticket, _) => {
                let Prepared { mut batch, .. } = self.prepare(before, false, 0)?;
                offer!(batch);
                for (index, edit) in (before.len()..).zip(after) {
                    self.write_in(&mut batch, &keyspace, edit, index)?;
                }
                match route {
                    Route::Ticket => batch.submit().wait().map(drop),
                    _ => batch.commit().map(drop),
                }
            }
            (Route::Transaction, _) => {
                let mut transaction = db.transaction();
                offer!(transaction);
                for (index, edit) in writes.iter().enumerate() {
                    self.write_in(&mut transaction, &keyspace, edit, index)?;
                }
                transaction.commit().map(drop)
            }
        };
        let found = match ending {
            Err(Error::TooLarge { size, limit, .. }) if size == limit + 1 => {
                self.client.mark("limit.refused");
                return Ok(());
            }
            Err(error @ Error::TooLarge { .. }) => error.to_string(),
            Err(other) => return Err(other),
            Ok(()) => "it was accepted".to_owned(),
        };
        let expected = "input that is one byte past its limit to be refused as such";
        self.client
            .fail(Violation::new(Invariant::Bounded, expected, found));
        Ok(())
    }
}
