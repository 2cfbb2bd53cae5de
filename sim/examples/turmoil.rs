//! A counter that is served over turmoil's network, on a host that keeps losing its power.
//!
//! `cargo run -p stormkeel-sim --features turmoil --example turmoil -- SEED`

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use stormkeel::env::Env;
use stormkeel::{Db, Durability};
use stormkeel_sim::{Effect, Fault, Host, Random, SyncFailure, Trigger};
use tokio::time::timeout;
use turmoil::net::UdpSocket;

const PORT: u16 = 7000;
const ANSWERS: usize = 100;

/// Answers each request with the next number, once that is committed.
async fn serve(env: Env, durability: Durability) -> turmoil::Result {
    let socket = UdpSocket::bind(("0.0.0.0", PORT)).await?;
    let db = Db::builder("/data").env(env).write_ahead_bytes(0).open()?;
    let mut count = match db.get("count")? {
        Some(bytes) => u64::from_le_bytes(bytes[..].try_into()?),
        None => 0,
    };
    loop {
        let (_, client) = socket.recv_from(&mut [0]).await?;
        count += 1;
        let mut batch = db.batch();
        batch.put(&db.default_keyspace(), "count", count.to_le_bytes());
        batch.set_durability(durability);
        batch.submit().await?;
        socket.send_to(&count.to_le_bytes(), client).await?;
    }
}

async fn ask(answers: Rc<RefCell<Vec<u64>>>) -> turmoil::Result {
    let socket = UdpSocket::bind(("0.0.0.0", PORT)).await?;
    while answers.borrow().len() < ANSWERS {
        socket.send_to(b"?", ("server", PORT)).await?;
        let mut answer = [0; 8];
        let waited = timeout(Duration::from_millis(20), socket.recv_from(&mut answer));
        if waited.await.is_ok() {
            answers.borrow_mut().push(u64::from_le_bytes(answer));
        }
    }
    Ok(())
}

/// Returns the numbers that the client was given, and the server's host.
fn simulate(seed: u64, durability: Durability) -> turmoil::Result<(Vec<u64>, Host)> {
    let mut sim = turmoil::Builder::new()
        .rng_seed(seed)
        .max_message_latency(Duration::from_millis(3))
        .simulation_duration(Duration::from_secs(60))
        .build();
    let host = Host::new(seed, "server");
    let software = host.turmoil(move |env| async move {
        // At an error the server stops, and is started again below.
        serve(env, durability).await.or(Ok(()))
    });
    sim.host("server", software);
    let answers = Rc::new(RefCell::new(Vec::new()));
    sim.client("client", ask(answers.clone()));

    let mut random = Random::new(seed, "faults");
    let failed_sync = Effect::FailedSync(SyncFailure::KeepsCache);
    while !sim.step()? {
        let soon = Trigger::nth(random.below(4));
        match random.below(200) {
            0 => sim.crash("server"),
            1 => host.disk().arm(Fault::new(Effect::PowerCut, soon)),
            2 => host.disk().arm(Fault::new(failed_sync, soon)),
            3..40 if !sim.is_host_running("server") => sim.bounce("server"),
            _ => {}
        }
    }
    Ok((answers.take(), host))
}

fn has_repeats(answers: &[u64]) -> bool {
    std::collections::BTreeSet::from_iter(answers).len() < answers.len()
}

fn main() -> turmoil::Result {
    let seed = std::env::args().nth(1).map_or(Ok(0), |seed| seed.parse())?;
    for durability in [Durability::Sync, Durability::Buffered] {
        let (answers, host) = simulate(seed, durability)?;
        let (repeats, digest) = (has_repeats(&answers), host.disk().digest());
        println!("{durability:?}: a number was given twice: {repeats}; digest {digest:016x}");
        println!("  {:?}", host.disk().fault_counts());
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use stormkeel_sim::FaultKind;

    use super::*;

    #[test]
    fn turmoil_never_makes_a_durable_counter_repeat() {
        let mut faults = Vec::new();
        for seed in 0..20 {
            let (answers, host) = simulate(seed, Durability::Sync).unwrap();
            assert!(!has_repeats(&answers), "seed {seed}: {answers:?}");
            faults.extend(host.disk().fault_counts().into_keys());
        }
        for kind in [FaultKind::TornSector, FaultKind::SyncKeepsCache] {
            assert!(faults.contains(&kind), "{kind}");
        }
    }

    #[test]
    fn turmoil_makes_a_buffered_counter_repeat() {
        let repeats = |seed| has_repeats(&simulate(seed, Durability::Buffered).unwrap().0);
        assert!((0..5).any(repeats));
    }

    #[test]
    fn two_turmoil_runs_of_a_seed_agree() {
        let run = |seed| {
            let (answers, host) = simulate(seed, Durability::Sync).unwrap();
            (answers, host.disk().digest())
        };
        for seed in 0..5 {
            assert_eq!(run(seed), run(seed));
            assert_ne!(run(seed), run(seed + 1));
        }
    }
}
