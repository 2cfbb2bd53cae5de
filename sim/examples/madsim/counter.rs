//! The server, its client, and the kills.

use std::collections::BTreeSet;
use std::error::Error;
use std::time::Duration;

use madsim::net::Endpoint;
use madsim::runtime::{Handle, Runtime};
use madsim::time::{sleep, timeout};
use stormkeel::env::Env;
use stormkeel::{Db, Durability};
use stormkeel_sim::{Effect, Fault, Host, Trigger};

const SERVER: &str = "10.0.0.1:7000";
const TAG: u64 = 0;
const ANSWERS: usize = 100;

/// Answers each request with the next number, once that is committed.
async fn serve(env: Env, durability: Durability) -> Result<(), Box<dyn Error>> {
    let socket = Endpoint::bind(SERVER).await?;
    let db = Db::builder("/data").env(env).write_ahead_bytes(0).open()?;
    let mut count = match db.get("count")? {
        Some(bytes) => u64::from_le_bytes(bytes[..].try_into()?),
        None => 0,
    };
    loop {
        let (_, client) = socket.recv_from(TAG, &mut [0]).await?;
        count += 1;
        let mut batch = db.batch();
        batch.put(&db.default_keyspace(), "count", count.to_le_bytes());
        batch.set_durability(durability);
        batch.submit().await?;
        socket.send_to(client, TAG, &count.to_le_bytes()).await?;
    }
}

async fn ask() -> Vec<u64> {
    let socket = Endpoint::bind("10.0.0.2:7000").await.unwrap();
    let mut answers = Vec::new();
    while answers.len() < ANSWERS {
        socket.send_to(SERVER, TAG, b"?").await.unwrap();
        let mut answer = [0; 8];
        let received = socket.recv_from(TAG, &mut answer);
        if timeout(Duration::from_millis(40), received).await.is_ok() {
            answers.push(u64::from_le_bytes(answer));
        }
    }
    answers
}

/// Returns the numbers that the client was given, and the server's host.
pub fn simulate(seed: u64, durability: Durability) -> (Vec<u64>, Host) {
    let mut runtime = Runtime::with_seed_and_config(seed, madsim::Config::default());
    runtime.set_time_limit(Duration::from_secs(60));
    runtime.block_on(async {
        let madsim = Handle::current();
        let host = Host::new(madsim.seed(), "server");
        let software = host.madsim(move |env| async move {
            // At an error the server stops, and is started again below.
            serve(env, durability).await.ok();
        });
        let server = madsim.create_node().ip([10, 0, 0, 1].into());
        let server = server.init(software).build().id();
        let client = madsim.create_node().ip([10, 0, 0, 2].into()).build();
        let answers = client.spawn(ask());

        while !answers.is_finished() {
            sleep(Duration::from_millis(1)).await;
            let soon = Trigger::nth(madsim::rand::random::<u64>() % 4);
            match madsim::rand::random::<u64>() % 300 {
                0 => madsim.kill(server),
                1 => host.disk().arm(Fault::new(Effect::PowerCut, soon)),
                2..40 if madsim.is_exit(server) => madsim.restart(server),
                _ => {}
            }
        }
        (answers.await.unwrap(), host)
    })
}

pub fn has_repeats(answers: &[u64]) -> bool {
    BTreeSet::from_iter(answers).len() < answers.len()
}

#[cfg(test)]
mod tests {
    use stormkeel_sim::FaultKind;

    use super::*;

    #[test]
    fn madsim_never_makes_a_durable_counter_repeat() {
        let mut faults = Vec::new();
        for seed in 0..20 {
            let (answers, host) = simulate(seed, Durability::Sync);
            assert!(!has_repeats(&answers), "seed {seed}: {answers:?}");
            faults.extend(host.disk().fault_counts().into_keys());
        }
        assert!(faults.contains(&FaultKind::TornSector));
    }

    #[test]
    fn madsim_makes_a_buffered_counter_repeat() {
        assert!((0..5).any(|seed| has_repeats(&simulate(seed, Durability::Buffered).0)));
    }

    #[test]
    fn two_madsim_runs_of_a_seed_agree() {
        let run = |seed| {
            let (answers, host) = simulate(seed, Durability::Sync);
            (answers, host.disk().digest())
        };
        for seed in 0..5 {
            assert_eq!(run(seed), run(seed));
            assert_ne!(run(seed), run(seed + 1));
        }
    }
}
