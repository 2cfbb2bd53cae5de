//! Measures the ledger store: durable assertions beside fjall, and what size does to its costs.

mod scale;
mod writes;

use anyhow::Result;
use clap::Parser;
use stormkeel_stores::ledger::{AgentKey, Assertion, Claim, Timestamp};

/// The ledger store beside fjall, and beside the kernel below it
#[derive(Parser)]
enum Command {
    /// Durable assertions a second, from many threads
    Writes(writes::Writes),
    /// Reads and writes in a ledger with very many assertions on one subject and predicate
    Scale(scale::Scale),
}

fn main() -> Result<()> {
    match Command::parse() {
        Command::Writes(command) => command.run(),
        Command::Scale(command) => command.run(),
    }
}

/// Signs assertions as 1,000 agents that choose among 20 values, each later than the last.
struct Agents(Vec<AgentKey>);

impl Agents {
    fn new() -> Agents {
        let key = |number: u16| {
            let mut secret = [0; 32];
            secret[..2].copy_from_slice(&number.to_le_bytes());
            AgentKey::from_secret(&secret)
        };
        Agents((0..1000).map(key).collect())
    }

    fn assertion(&self, subject: &str, number: u64) -> Result<Assertion> {
        let key = &self.0[scramble(number) as usize % self.0.len()];
        let value = format!("reading {:02} of the probe", scramble(!number) % 20);
        let time = Timestamp::from_micros(1_700_000_000_000_000 + number as i64);
        Ok(Claim::new(subject, "state", value, time).sign(key)?)
    }
}

/// Subjects lie all over the order of keys.
fn subject(number: u64) -> String {
    format!("{:016x}", scramble(number))
}

fn scramble(number: u64) -> u64 {
    let mixed = (number ^ (number >> 31) ^ 1).wrapping_mul(0x9E37_79B9_7F4A_7C15);
    let mixed = (mixed ^ (mixed >> 29)).wrapping_mul(0xBF58_476D_1CE4_E5B9);
    mixed ^ (mixed >> 32)
}

fn median(mut figures: Vec<f64>) -> f64 {
    figures.sort_by(f64::total_cmp);
    figures[figures.len() / 2]
}
