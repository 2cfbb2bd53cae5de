//! A read-only handle in a second process, which refreshes and follows the change feed while the
//! writer works, crashes and recovers.

use std::time::Duration;

use stormkeel::{Db, Error, Result, Snapshot};
use stormkeel_sim::ProcessId;

use super::Kv;
use super::data::Space;
use super::feed::Subscription;
use super::session::Work;
use crate::invariant::{Invariant, Violation};
use crate::oracle::{Reach, Reader};
use crate::store::state_of;

type Entries = Vec<(Vec<u8>, Vec<u8>)>;

pub(super) struct Follower {
    process: ProcessId,
    db: Db,
    /// Its feed, and the count of the writer's processes when that last read.
    subscription: Option<(Subscription, u32)>,
    /// A snapshot from its last look, and what the default keyspace held then.
    earlier: Option<(Snapshot, Entries)>,
}

impl Work<'_> {
    pub fn follower(&self, feed: bool, wait_ms: u16) -> Result<()> {
        let memory = self.memory();
        if memory.follower_is_busy.replace(true) {
            return Ok(());
        }
        let ending = self.find_follower().and_then(|mut follower| {
            let ending = match feed {
                true => self.follow_writer(&mut follower, Duration::from_millis(wait_ms.into())),
                false => self.look(&mut follower),
            };
            memory.follower.set(Some(follower));
            ending
        });
        memory.follower_is_busy.set(false);
        match ending {
            Err(Error::Stale { .. }) => Ok(()),
            other => other,
        }
    }

    fn find_follower(&self) -> Result<Follower> {
        let (process, builder) = self.client.neighbour();
        match self.memory().follower.take() {
            Some(follower) if follower.process == process => Ok(follower),
            _ => Ok(Follower {
                process,
                db: builder.open()?,
                subscription: None,
                earlier: None,
            }),
        }
    }

    fn look(&self, follower: &mut Follower) -> Result<()> {
        let (client, db) = (self.client, &follower.db);
        let (state, view) = client.view(|| {
            db.refresh()?;
            let state = state_of::<Kv>(db)?;
            let blind = client.may_be_blind();
            Ok((state, Reader::ReadOnly { blind }))
        })?;
        let entries = state[Space::Default as usize].entries.clone();
        client.claim(&view, state);

        let Some((snapshot, held)) = follower.earlier.replace((db.snapshot(), entries)) else {
            return Ok(());
        };
        let entries = snapshot.iter(&db.default_keyspace());
        let entries = entries.map(|entry| entry.map(|(key, value)| (key.to_vec(), value.to_vec())));
        if entries.collect::<Result<Entries>>()? != held {
            let expected = "a snapshot of a read-only handle to stay as it was";
            let found = "other entries after a refresh";
            client.fail(Violation::new(Invariant::Snapshot, expected, found));
        }
        Ok(())
    }

    fn follow_writer(&self, follower: &mut Follower, wait: Duration) -> Result<()> {
        let (db, lives) = (&follower.db, self.memory().lives.get());
        let (subscription, last_read) = match &mut follower.subscription {
            Some(kept) => kept,
            empty => {
                let feed = db.feed(db.feed_offsets().start)?;
                empty.insert((Subscription::new(feed), lives))
            }
        };
        match self.drain(subscription, None, wait, Reach::Vouched) {
            // It holds no log, so it may lose whatever the writer has let go of.
            Err(Error::FeedExpired { .. }) => {
                let log = self.client.db().feed_offsets();
                self.check_expiry(subscription.feed.offset(), false, log);
                follower.subscription = None;
            }
            other => {
                other?;
                if std::mem::replace(last_read, lives) != lives {
                    self.client.mark("follower.fed_across_reopen");
                }
            }
        }
        Ok(())
    }
}
