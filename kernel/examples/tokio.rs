//! Async tasks await durable commits, and share the syncs: `cargo run --example tokio`.
//!
//! A ticket is a plain future, so no thread of the runtime waits for the disk.

use stormkeel::Db;
use tokio::task::JoinSet;

const TASKS: u32 = 200;
const COMMITS_PER_TASK: u32 = 25;

async fn client(db: Db, task: u32) -> stormkeel::Result<()> {
    let events = db.default_keyspace();
    for number in 0..COMMITS_PER_TASK {
        let mut batch = db.batch();
        batch.put(&events, format!("{task:03}/{number:02}"), "clicked");
        batch.submit().await?;
    }
    Ok(())
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    // Opening and closing block, so they stay outside the runtime.
    let dir = tempfile::tempdir()?;
    let db = Db::open(dir.path())?;

    let outcomes = tokio::runtime::Runtime::new()?.block_on(async {
        let clients: JoinSet<_> = (0..TASKS).map(|task| client(db.clone(), task)).collect();
        clients.join_all().await
    });
    outcomes.into_iter().collect::<stormkeel::Result<()>>()?;

    let totals = db.stats()?.totals;
    println!(
        "{} durable commits took {} syncs",
        totals.commits, totals.syncs
    );
    Ok(db.close()?)
}
