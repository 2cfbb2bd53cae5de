//! A read-only handle in a second process, which refreshes and follows the change feed while the
//! writer works, crashes and recovers.

use std::time::Duration;

use stormkeel::{Db, Error, Result, Seq, Snapshot};
use stormkeel_crashtest::{Invariant, Violation};
use stormkeel_sim::ProcessId;

use super::Kv;
use super::data::Space;
use super::feed::Subscription;
use super::session::Work;
use crate::workloads::oracle::FeedHorizon;
use crate::workloads::store::{Checkpoints, state_of};

type Entries = Vec<(Vec<u8>, Vec<u8>)>;

pub(super) struct Follower {
    process: ProcessId,
    db: Db,
    /// How far the writer had got when it last set out to read the checkpoint.
    since: Checkpoints,
    /// The last commit that it has shown, and the count of the writer's processes by then.
    last_seen: (Seq, u32),
    blind_recoveries: u32,
    /// Its feed, and the count of the writer's processes when that last read.
    subscription: Option<(Subscription, u32)>,
    /// A snapshot from its last look, what the default keyspace held, and when that was.
    earlier: Option<(Snapshot, Entries, Checkpoints)>,
    /// How many blind recoveries there had been by that look.
    blind_recoveries_at_look: u32,
}

impl Work<'_> {
    pub fn follower(&self, feed: bool, from_snapshot: bool, wait_ms: u16) -> Result<()> {
        let memory = self.memory();
        if memory.follower_is_busy.replace(true) {
            return Ok(());
        }
        let mut since = self.client.checkpoints();
        let ending = self.find_follower().and_then(|mut follower| {
            let ending = match feed {
                true => {
                    let wait = Duration::from_millis(wait_ms.into());
                    self.follow_writer(&mut follower, from_snapshot, wait)
                }
                false => self.look(&mut follower, &mut since),
            };
            since = since.min(follower.since);
            memory.follower.set(Some(follower));
            ending
        });
        memory.follower_is_busy.set(false);
        match ending {
            Err(Error::Io { .. }) if self.client.neighbour_has_crashed() => Ok(()),
            other => other.or_else(|error| self.client.judge_stale(error, since)),
        }
    }

    fn find_follower(&self) -> Result<Follower> {
        let (process, builder) = self.client.neighbour();
        match self.memory().follower.take() {
            Some(follower) if follower.process == process => Ok(follower),
            _ => {
                let since = self.client.checkpoints();
                let db = builder.open()?;
                Ok(Follower {
                    process,
                    since,
                    last_seen: (db.snapshot().seq(), self.memory().lives.get()),
                    blind_recoveries: self.client.blind_recoveries(),
                    db,
                    subscription: None,
                    earlier: None,
                    blind_recoveries_at_look: 0,
                })
            }
        }
    }

    /// `since` is left at the oldest look that the state which it reads may be from.
    fn look(&self, follower: &mut Follower, since: &mut Checkpoints) -> Result<()> {
        let (client, db) = (self.client, &follower.db);
        let (earlier, now) = (follower.since, client.checkpoints());
        let (state, view) = client.view_of_files(|| {
            follower.since = now;
            db.refresh().inspect_err(|_| follower.since = earlier)?;
            state_of::<Kv>(db)
        })?;
        let (seen, life) = (db.snapshot().seq(), self.memory().lives.get());
        let (last_seen, last_life) = std::mem::replace(&mut follower.last_seen, (seen, life));
        if last_life != life && client.db().recovery_report().last_seq < last_seen {
            client.mark("follower.outlived_its_tail");
        }
        let entries = state[Space::Default as usize].entries.clone();
        client.claim(&view, state);

        follower.blind_recoveries_at_look = client.blind_recoveries();
        let look = (db.snapshot(), entries, now);
        let Some((snapshot, held, taken)) = follower.earlier.replace(look) else {
            return Ok(());
        };
        *since = taken;
        let entries = snapshot.iter(&db.default_keyspace());
        let entries = entries.map(|entry| entry.map(|(key, value)| (key.to_vec(), value.to_vec())));
        if entries.collect::<Result<Entries>>()? != held {
            let expected = "a snapshot of a read-only handle to stay as it was";
            let found = "other entries after a refresh";
            client.fail(Violation::new(Invariant::Snapshot, expected, found));
        }
        Ok(())
    }

    /// A feed from the offset of `snapshot`, once no crash can give that to another commit.
    fn start_over(&self, db: &Db, snapshot: &Snapshot) -> Result<Option<Subscription>> {
        db.refresh()?;
        if !matches!(snapshot.is_durable(), Ok(true)) {
            return Ok(None);
        }
        match db.feed(snapshot.offset()) {
            Err(Error::FeedExpired { .. }) => {
                self.check_expiry(snapshot.offset(), false, db.feed_offsets());
                Ok(None)
            }
            feed => {
                self.client.mark("feed.from_read_only_snapshot");
                Ok(Some(Subscription::after(feed?, snapshot.seq())))
            }
        }
    }

    fn follow_writer(
        &self,
        follower: &mut Follower,
        from_snapshot: bool,
        wait: Duration,
    ) -> Result<()> {
        let (db, lives) = (&follower.db, self.memory().lives.get());
        // After a recovery in the blind spot, offsets that its feed has passed are used again.
        let blind_recoveries = self.client.blind_recoveries();
        if std::mem::replace(&mut follower.blind_recoveries, blind_recoveries) != blind_recoveries {
            follower.subscription = None;
            db.refresh()
                .inspect_err(|_| follower.blind_recoveries -= 1)?;
        }
        if let Some((snapshot, ..)) = &follower.earlier
            && from_snapshot
            && follower.blind_recoveries_at_look == blind_recoveries
            && let Some(subscription) = self.start_over(db, snapshot)?
        {
            follower.subscription = Some((subscription, lives));
        }
        let (subscription, last_read) = match &mut follower.subscription {
            Some(kept) => kept,
            empty => {
                let feed = db.feed(db.feed_offsets().start)?;
                empty.insert((Subscription::new(feed), lives))
            }
        };
        match self.drain(subscription, None, wait, FeedHorizon::Vouched) {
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
